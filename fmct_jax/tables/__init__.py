"""Users' files and cells, as pandas objects. Nothing here knows about the test."""
