"""Fitting a pattern without atoms: its background, its peaks, and the lines of a cell."""
