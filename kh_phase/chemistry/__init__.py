"""Bonds, molecules, and how likely a model is as a substance. Nothing here knows of reflections."""
