"""One file per family of variance methods."""
