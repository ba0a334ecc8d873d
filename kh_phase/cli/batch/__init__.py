"""Many data sets in one run: finding them, sending them to workers, and keeping the results."""
