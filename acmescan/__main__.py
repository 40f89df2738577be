"""The program `acmescan`, and `python -m acmescan`."""

import sys

from acmescan.platforms import unsupported


def main() -> None:
    """Run the command line, on a system that can."""
    if reason := unsupported():
        sys.exit(f"Error: {reason}")
    from acmescan.cli import main as command_line

    command_line()


if __name__ == "__main__":
    main()
