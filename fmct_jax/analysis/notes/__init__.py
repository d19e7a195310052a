"""A report's notes and warnings: how a term was tested, and what casts doubt on it."""
