"""The parts of the search that solve.py runs: prepared data, starts, one trial, the schedule."""
