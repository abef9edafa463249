"""Strata, clusters and sampling fractions; the variance of a total."""
