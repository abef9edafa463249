"""Estimates, and how results are shown."""
