"""Refining a model to its end within a time limit, and summing up the result."""
