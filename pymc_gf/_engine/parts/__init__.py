"""The independent Gaussian vectors that a model is a sum of. `base` has their interface."""
