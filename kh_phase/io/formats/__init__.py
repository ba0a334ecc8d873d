"""One module for each format that other programs write or read."""
