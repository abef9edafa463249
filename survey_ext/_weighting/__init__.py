"""Targets, cells, collapsing and the chain, with one file per step."""
