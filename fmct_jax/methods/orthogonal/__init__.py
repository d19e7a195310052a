"""The default test. docs/methods.md derives it, and `steps.py` has its steps in order."""
