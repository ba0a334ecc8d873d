"""From a density map to refined, typed atoms, and the comparison of two models."""
