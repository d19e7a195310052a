"""Which row is which: keys, matching, time order, and groups of rows."""
