"""`gf.fit`: exact MCMC for a few parameters, driven by the mode and a surrogate around it."""
