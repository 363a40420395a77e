"""PyTensor Ops that serve every method, and the adapter from kernels to values at pairs."""

# These register our Ops with `vectorize_graph` and with Numba.
from .ops import batching, numba_dispatch  # noqa: F401
