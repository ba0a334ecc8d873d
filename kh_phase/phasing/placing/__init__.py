"""Placing a known molecule in the cell, by descents and hops over its pose and torsion angles."""
