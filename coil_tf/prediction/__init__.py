"""A policy's actions for the rows of a table, and how they compare with those of a newer log."""

# The policy settles the others.
READ_OPTIONS = ("time", "columns", "encoding", "separator", "decimal", "date_order", "sheet")
