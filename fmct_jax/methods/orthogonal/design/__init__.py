"""Step 2: the functions of the other predictors that both sides are adjusted for."""
