"""Steps 6 and 7: the search for a cause that both sides share."""
