"""Rows into episodes: by what marks them, or by the clock."""
