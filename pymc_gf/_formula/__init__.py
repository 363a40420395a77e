"""`gf.Model`: a plain PyMC model that is written from a formula and a table."""
