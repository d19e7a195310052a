"""From bytes to a table of untouched cells, with a module for each format."""
