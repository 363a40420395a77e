"""Evaluating, rewriting and differentiating PyTensor graphs. Nothing here knows of fields."""
