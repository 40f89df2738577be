"""Tells a Windows user, in plain words, that acmescan does not run there.

The check comes before every other import, so this module imports nothing that could fail.
"""

import sys


def unsupported() -> str | None:
    """A message that says why this system cannot run acmescan, or None if it can."""
    if sys.platform != "win32":
        return None
    return (
        "acmescan runs on Linux and macOS, and not on Windows. Install it in the Windows Subsystem "
        "for Linux (WSL), which `wsl --install` sets up."
    )
