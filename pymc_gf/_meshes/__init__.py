"""Meshes, and the fields that live on them."""
