"""Special functions and bases, compiled: Matern, Tweedie, splines, monomials and their tables."""
