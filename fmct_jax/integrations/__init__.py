"""The default test inside other libraries. Each module imports its own."""
