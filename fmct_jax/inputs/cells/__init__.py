"""The `Table` of cells, and cells as numbers, dates or categories. Nothing here knows the test."""
