"""The Gaussian priors that can be integrated out."""
