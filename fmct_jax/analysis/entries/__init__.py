"""Which taxa, edges or coordinates of the response a predictor moves, given the others."""
