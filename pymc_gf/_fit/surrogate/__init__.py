"""Stage 2: a cheap `density` of the parameters, built on a `transport` map, and its `learning`."""
