"""The trials of a solution, and the choice among their models."""
