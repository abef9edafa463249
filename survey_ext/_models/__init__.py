"""Models of the cell means: smoothing over an ordered poststratifier, and regression with poststratification."""
