"""`gf.fit`: the posterior of a few parameters, and of the Gaussian unknowns that depend on them.

1. `explore` finds the mode of the parameters, and a `surrogate` of their posterior around it.
2. If nothing is integrated out, `plain` tests it by `readings` of the true density, and samples.
3. Otherwise that posterior is the Laplace approximation. `audit` compares it with the true one,
   and `route` chooses between the `exact` sampler and the `short_cut`. All three see the unknowns
   through a `frame`, which the `guide` gives at any parameters.
"""
