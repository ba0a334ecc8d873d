"""A data set made ready for phasing, and what it says of the space group before any phase is known."""
