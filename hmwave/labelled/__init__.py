"""The one reader of labelled values, for functions, commands, `ingest` and observations.

Whatever holds them becomes a table, or an array with a table of coordinates for each dimension.
Then `index` has the rule for what the index is, `members` the rule for joining runs by their
labels, and `values` the rule for what is missing.
"""
