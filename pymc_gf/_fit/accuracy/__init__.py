"""Whether each field's method is accurate enough, and which finer one would be."""
