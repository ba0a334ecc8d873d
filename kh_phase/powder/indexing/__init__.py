"""From the peaks of a pattern to its cell."""
