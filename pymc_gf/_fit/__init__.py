"""`gf.fit`: the posterior of a few parameters, and of the latent variables that depend on them.

`api` turns the model into a `target`, which goes through five stages:

1. `modes` finds the modes of the parameters' posterior under the Laplace approximation.
2. `surrogate` learns a cheap density of the parameters around the heaviest mode.
3. `validation` audits it against the true marginal density, and corrects it.
4. `choice` picks one of the `samplers`, from the audit's figures.
5. `running` runs its chains.

A model in which nothing is integrated out is one with no latent variables, and takes the same way.
"""
