"""Formulas over a log's columns: parsed into a tree, never executed, and evaluated by any runtime."""
