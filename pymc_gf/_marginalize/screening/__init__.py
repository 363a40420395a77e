"""The checks of a whole model, and the affine map in which it can be marginalised."""
