"""A policy's actions for the rows of a table."""

READ_OPTIONS = ("time", "columns", "encoding", "separator", "decimal", "sheet")  # the policy settles the others
