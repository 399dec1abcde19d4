"""A run's folder: its settings, its record and its logs."""
