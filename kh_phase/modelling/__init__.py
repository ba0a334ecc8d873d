"""From a map to a finished model. One score, in score.py, decides every change that moves/ proposes."""
