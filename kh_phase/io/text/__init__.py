"""Decoding text and splitting it into numbers, for the readers of all text formats."""
