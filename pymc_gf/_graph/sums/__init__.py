"""A kernel as a sum of parts, each with its own geometry.

`components` splits the kernel. `terms` gives each component a *basis*, from `bases` or
`one_column`: its unknowns, and how the rows read them.
"""
