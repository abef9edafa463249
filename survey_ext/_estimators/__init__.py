"""Statistics: each is a value, its gradient in the weights, and its value in a replicate."""
