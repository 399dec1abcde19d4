"""Scoring, picking and filtering episodes: NumPy only, and free of I/O."""
