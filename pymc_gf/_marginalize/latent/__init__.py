"""The latent Gaussian model that a marginalisation yields, and its Laplace approximation."""
