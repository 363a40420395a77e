"""PyTensor Ops that serve every method, and the adapter from kernels to values at pairs."""

from . import backends  # noqa: F401
