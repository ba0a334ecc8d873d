"""From the peaks of a map, or from some atoms, to a complete model with named elements."""
