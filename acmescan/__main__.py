"""`python -m acmescan`."""

from acmescan.cli import main

main()
