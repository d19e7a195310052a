"""Many responses beside one set of predictors: the default test, with one design for all."""
