"""The entry point of the program `acmescan`, and of `python -m acmescan`."""

import sys

from acmescan.platforms import unsupported


def main() -> None:
    """Run the command line, first refusing a system on which even its imports would fail."""
    if reason := unsupported():
        sys.exit(f"Error: {reason}")
    from acmescan.cli import main as command_line

    command_line()


if __name__ == "__main__":
    main()
