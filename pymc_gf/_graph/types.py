"""What PyMC's kernels are to the type checker."""

from typing import TypeAlias

from pymc.gp.cov import BaseCovariance
from pytensor.tensor import TensorLike

#: A covariance function: one of `pm.gp.cov` or `gf.cov`, or the user's own.
Kernel: TypeAlias = BaseCovariance
#: What a sum or a product of kernels combines: a kernel, or a number or tensor.
Operand: TypeAlias = Kernel | TensorLike
