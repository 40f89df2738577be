"""Where acmescan cannot run. This module imports nothing that could fail there."""

import sys


def unsupported() -> str | None:
    """Why this system will not do, and what will; None if it will."""
    if sys.platform != "win32":
        return None
    return (
        "acmescan runs on Linux and macOS, and not on Windows. Install it in the Windows Subsystem "
        "for Linux (WSL), which `wsl --install` sets up."
    )
