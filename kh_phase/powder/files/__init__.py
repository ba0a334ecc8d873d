"""Patterns in, and results out."""
