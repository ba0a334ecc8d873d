"""From files to a data set, and from a solution to files. Nothing here calls the solver."""
