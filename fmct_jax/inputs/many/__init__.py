"""Many responses beside one table of predictors, each read only when it is needed."""
