"""Readers of mesh files. Each takes a file's bytes, and keeps the order of vertices and cells.

They return polygons whole, so that one routine splits them for every format.
"""
