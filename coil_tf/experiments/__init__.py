"""Sweeps, data collection and the paper's studies."""
