"""Refining atoms against the points of a pattern, and judging them."""
