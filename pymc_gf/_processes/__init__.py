"""What users put in a PyMC model."""
