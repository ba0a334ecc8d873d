"""Structures from powder patterns. A run on a single crystal imports none of this."""
