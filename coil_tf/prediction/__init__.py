"""A policy's actions for the rows of a table, and how they compare with those of a newer log."""

READ_OPTIONS = ("time", "columns", "encoding", "separator", "decimal", "sheet")  # the policy settles the others
