"""A learned model of the system behind a log, and a policy's improvement in it."""
