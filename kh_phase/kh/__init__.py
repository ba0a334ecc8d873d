"""Karle-Hauptman matrices: choosing rows, tying cells to reflections, growth."""
