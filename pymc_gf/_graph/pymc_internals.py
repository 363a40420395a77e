"""Every private name of PyMC that this package uses. Check these when PyMC's bound is raised."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from pymc import Model, modelcontext
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.gp.cov import Combination
from pymc.logprob.abstract import _icdf_helper, _logprob, _logprob_helper
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op

from .types import Operand

RV = TypeVar("RV", bound=type[SymbolicRandomVariable])

# Decorators that define a property of a class of random variables.
register_logprob = _logprob.register
register_support_point = _support_point.register
register_default_transform = _default_transform.register

#: The transform that ``(op, rv)`` gets if it is given none.
default_transform = _default_transform
# As `pm.logp` and `pm.icdf`, but they never rewrite a graph to derive what is not registered.
registered_logprob = _logprob_helper
registered_icdf = _icdf_helper

#: The private methods on which the values of PyMC's kernels depend.
PRIVATE_KERNEL_METHODS = "_slice", "_common", "_merge_factors_cov", "_split"


class _NoiseName(str):
    """PyMC warns about copies of a model that has ``_rotated_`` in a name, since a `pm.gp` object
    would bring the old variables back. Ours find their variables in a copy, so this hides that.
    """

    def __contains__(self, part: object) -> bool:
        return part != "_rotated_" and super().__contains__(part)  # type: ignore[operator]

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (self[:],)


def without_gp_warning(noise: Variable) -> Variable:
    """Spare the enclosing model PyMC's warning about this variable, which was just added to it."""
    noise.name = _NoiseName(noise.name)
    model: Model | None = modelcontext(None)
    while model is not None:
        dict.pop(model.named_vars, noise.name)
        dict.__setitem__(model.named_vars, noise.name, noise)
        model = model.parent
    return noise


def printed_as(name: str) -> Callable[[RV], RV]:
    """Return a decorator that names a class of random variables in a model's text and graph."""

    def decorate(kind: RV) -> RV:
        kind._print_name = name, f"\\operatorname{{{name}}}"
        return kind

    return decorate


def factors_of(kernel: Operand) -> list[Operand]:
    """Return what a sum, a product or a Kronecker product combines. Others combine nothing."""
    return list(getattr(kernel, "_factor_list", ()))


def set_factors(kernel: Combination, factors: Iterable[Operand]) -> None:
    """Replace what a new `kernel` combines, without PyMC's check that they agree in `input_dim`."""
    kernel._factor_list = list(factors)


def copy_dimensions(source: Model, target: Model) -> None:
    """Give a new model the coordinates of `source`, and the same variables for their lengths."""
    target._coords, target._dim_lengths = dict(source.coords), dict(source.dim_lengths)


def lacks_random(op: Op) -> bool:
    """Say whether `op` is that of a `CustomDist` that was given no `random`."""
    placeholder = getattr(getattr(op, "_random_fn", None), "func", None)
    return getattr(placeholder, "__name__", "") == "default_not_implemented"
