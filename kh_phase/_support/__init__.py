"""Private helpers that know nothing of crystals."""
