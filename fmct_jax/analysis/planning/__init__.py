"""Which hypotheses are tested, given which terms, and against which units."""
