"""From the intensities of the lines to atoms."""
