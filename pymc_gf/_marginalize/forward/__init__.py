"""Data that see the latent variables through any smooth function, such as a sum or a solver.

Each parameter of their distribution, on the scale of a link, is a *nonlinear predictor*. The engine
gets a linear stand-in for it, which makes a Gauss-Newton approximation. `linearizer` puts that in
the graph. `assembly` makes the `model` of the true function, by which every draw is judged.
"""
