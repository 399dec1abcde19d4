"""What a log cannot teach, and how a newer log has drifted from it. NumPy only."""
