"""What the weighting did, as tables, text, HTML and pictures."""
