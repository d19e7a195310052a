"""Find the dependence between rows that would fool a test, and allow for it.

A score Σ eᵢ rᵢ is too variable only where the predictor's residuals e and the response's r are both
correlated along one structure. `structures` lists those that a table offers, `resemblance` measures
the correlation, `search` asks it of both sides, and `remedies` changes the study to suit.
"""
