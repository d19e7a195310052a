"""Run the plans: through the pure layer, by permutation, or with an outside model."""
