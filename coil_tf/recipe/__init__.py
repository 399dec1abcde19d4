"""The default recipe: candidates, and a judge that keeps one. `default.py` has all of it in order."""
