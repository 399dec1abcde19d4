"""Measurements of a log, in NumPy. They do not depend on the run's seed, and the recipe decides from them."""
