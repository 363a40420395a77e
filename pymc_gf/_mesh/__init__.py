"""Meshes as geometry alone: their cells, outlines and files. Nothing here knows of fields."""
