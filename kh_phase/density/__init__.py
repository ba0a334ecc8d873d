"""FFT grids, density recycling, peak search and symmetry from phases."""
