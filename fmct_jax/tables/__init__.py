"""Files and containers as cells, and cells as values. Nothing here knows about the test."""
