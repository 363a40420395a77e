"""How far an approximation is from its exact kernel: at building, and after sampling."""
