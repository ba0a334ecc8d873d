"""Grids for the FFT, and the peaks of a map."""
