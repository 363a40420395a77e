"""Matrix algebra that knows nothing of kernels: sparse factors, polynomials and H2-matrices."""
