"""Cell, symmetry, merging, normalisation and scattering factors."""
