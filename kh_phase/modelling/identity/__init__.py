"""Finding the known molecule in a model: whether it is the same, and the restraints that it gives."""
