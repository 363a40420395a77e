"""Fields on meshes, graphs and the sphere, as functions of a Laplacian."""
