"""Giving the atoms their elements and their numbers of hydrogen atoms, all together."""
