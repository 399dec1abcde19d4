"""Whether to trust a policy, from its log alone: measurements, an estimate, and what they add up to."""
