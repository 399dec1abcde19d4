"""Limits on a policy's actions: what the user asks for, how every runtime keeps it, and the checks before training."""
