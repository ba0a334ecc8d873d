"""Cell, symmetry, atoms, reflections and scattering factors."""
