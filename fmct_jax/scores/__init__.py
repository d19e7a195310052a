"""Tests of scores: the sandwich and the tail that the default test and the effects share."""
