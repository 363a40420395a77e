"""Ways to factorise a covariance, on plain arrays. Nothing here imports PyMC or PyTensor."""
