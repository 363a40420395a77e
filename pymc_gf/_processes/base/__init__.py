"""What a process adds to a model, and how that is found again in the model and in a trace."""
