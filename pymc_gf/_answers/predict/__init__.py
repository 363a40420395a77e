"""`gf.predict`: reads what is `stored`, draws the rest by `simulation`, and keeps a `summary`."""
