"""The work plan, the streaming loop and cluster submission."""
