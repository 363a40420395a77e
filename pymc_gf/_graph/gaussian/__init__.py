"""From a kernel and coordinates to a Gaussian on rows: one field, or a sum of parts.

`assembly` decides. For a sum, `components` splits the kernel, and `terms` gives each component a
basis, from `bases` or `one_column`: its latent variables, and how the rows read them.
"""
