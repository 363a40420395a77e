"""Following Gaussian variables through a model's graph, as sparse affine maps."""
