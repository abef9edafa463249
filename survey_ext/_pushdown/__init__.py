"""Frames larger than memory: their engine makes grouped sums, and the chain is fitted on those."""
