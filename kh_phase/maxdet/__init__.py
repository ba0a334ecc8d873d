"""Maximising a log-determinant over signs or phases. Nothing here knows of crystals."""
