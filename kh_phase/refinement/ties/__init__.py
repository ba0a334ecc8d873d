"""What least squares needs to know of the constraints and restraints of a model."""
