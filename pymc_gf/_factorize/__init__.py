"""Factorisations for fixed numbers. They add nothing to a model."""
