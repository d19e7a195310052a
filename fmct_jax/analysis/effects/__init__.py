"""What a predictor does: how much, of what kind, and in which direction. None gives a p-value."""
