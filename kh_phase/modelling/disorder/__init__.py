"""Groups of atoms that lie in two ways: finding them in a map, and modelling them as parts."""
