"""Least squares: a Model against a Target gives a Fit, by the one driver in driver.py."""
