"""Stage 1: the modes of the parameters' posterior."""
