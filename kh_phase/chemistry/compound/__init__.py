"""The molecule that the chemist knows: its graph, its rotors and its shapes."""
