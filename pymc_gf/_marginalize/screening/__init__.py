"""The checks of a whole model, and the form in which it can be marginalised."""
