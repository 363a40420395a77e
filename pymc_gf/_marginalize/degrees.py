"""How a log density depends on some variables, as its graph shows: its degree, and its jumps.

A density is discontinuous where it jumps or ends, as does ``switch(b > 0, 0, -inf)``.
No number of trial points can show that it is not.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.shape import Shape, Shape_i

from .._graph.tools.tensors import Tensor
from .affine import steps
from .affine.example import scalar_op

INEQUALITIES = (ps.LT, ps.LE, ps.GT, ps.GE)
_LINEAR = (ps.Add, ps.Sub, ps.Neg, ps.Identity)
# These join linear pieces, and those make constant ones.
_CORNERS = (ps.Abs, ps.Clip, type(pt.maximum.scalar_op), type(pt.minimum.scalar_op))
_JUMPS = (ps.Sign, ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)
_POSITIVE = (ps.Exp, ps.Sigmoid, ps.Softplus, ps.Sqr)
_KEEP_SIGNS = (ps.Mul, ps.TrueDiv, ps.Reciprocal, ps.Neg, ps.Identity, ps.Cast, ps.Pow, ps.Sqrt)


class Degree(NamedTuple):
    """A polynomial of at `most` this degree, or several if it is `piecewise`."""

    most: float  #: Infinity for any other function.
    piecewise: bool = False

    @property
    def is_quadratic(self) -> bool:
        return self.most <= 2 and not self.piecewise

    @property
    def has_only_corners(self) -> bool:
        return self.most <= 1 and self.piecewise


def constant_of(tensor: Tensor) -> float:
    """Return the one number that fills `tensor`, or NaN if the graph shows none."""
    found = pt.get_underlying_scalar_constant_value(tensor, raise_not_constant=False)
    return math.nan if isinstance(found, pt.TensorVariable) else float(found)


def _read_inputs(node: Apply) -> list[Tensor]:
    """Return the inputs of which `node` reads more than the shape."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[1:] if isinstance(scalar_op(node), ps.Second) else node.inputs


def _degree(node: Apply, each: list[Degree | None]) -> Degree:
    """Return the degree of a node's outputs. An input that does not vary has None."""
    scalar, most = scalar_op(node), [one.most if one else 0 for one in each]
    piecewise = any(one.piecewise for one in each if one)
    if isinstance(scalar, _JUMPS) or not node.outputs[0].dtype.startswith("float"):
        return Degree(0, True)
    if isinstance(scalar, _CORNERS):
        return Degree(max(most), True)
    # A condition or an index that varies is not a float, so it is piecewise by the rule above.
    keeps = isinstance(scalar, (*_LINEAR, ps.Cast, ps.Second, ps.Switch))
    if keeps or steps.moved_inputs(node) is not None or not any(most):
        return Degree(max(most), piecewise or (isinstance(scalar, ps.Switch) and bool(each[0])))
    if isinstance(scalar, ps.Mul) or steps.is_product(node):
        return Degree(sum(most), piecewise)
    if isinstance(scalar, ps.TrueDiv) and not most[1]:
        return Degree(most[0], piecewise)
    power = constant_of(node.inputs[1]) if isinstance(scalar, ps.Pow) else math.nan
    power = 2 if isinstance(scalar, ps.Sqr) else power
    return Degree(most[0] * power if power in (1, 2) else math.inf, piecewise)


def degrees(term: Tensor, variables: Collection[Tensor]) -> dict[Tensor, Degree]:
    """Return the degree in the `variables` of each tensor behind `term` that depends on them."""
    found = dict.fromkeys(variables, Degree(1))
    for node in toposort([term], blockers=variables):
        if any(each := [found.get(parent) for parent in _read_inputs(node)]):
            is_tensor = isinstance(node.outputs[0].type, pt.TensorType)
            degree = _degree(node, each) if is_tensor else Degree(math.inf)
            found.update(dict.fromkeys(node.outputs, degree))
    return found


def is_discontinuous(term: Tensor, variables: Collection[Tensor]) -> bool:
    """Say whether the log density `term` may jump or end at some value of the `variables`.

    PyMC's densities have many conditions that are no jumps. They choose between two formulas for
    one function, guard a single point, or check a parameter that a link keeps valid.
    """
    varying, seen, waiting = degrees(term, variables), set(variables), [term]

    def is_linear(tensor: Tensor) -> bool:
        return tensor in varying and varying[tensor].most == 1

    while waiting:
        if (tensor := waiting.pop()) in seen or tensor not in varying:
            continue
        seen.add(tensor)
        node = tensor.owner
        scalar, parents = scalar_op(node), _read_inputs(node)
        if isinstance(scalar, INEQUALITIES) and _is_decided(parents, varying):
            continue
        if isinstance(scalar, INEQUALITIES + _JUMPS[1:]):
            return True
        if isinstance(scalar, ps.Log | ps.Log1p | ps.Sqrt) and is_linear(parents[0]):
            return True
        if isinstance(node.op, CheckAndRaise):
            if any(is_linear(side) for test in parents[1:] for side in _compared(test)):
                return True
            parents = parents[:1]
        elif isinstance(scalar, ps.Switch) and all(branch in varying for branch in parents[1:]):
            parents = parents[1:]
        elif isinstance(scalar, ps.AND) and any(_is_equality(v) and v in varying for v in parents):
            continue
        waiting += parents
    return False


def _is_decided(sides: list[Tensor], varying: Collection[Tensor]) -> bool:
    """Say whether an inequality compares zero with a tensor that never changes its sign."""

    def keeps_sign(tensor: Tensor) -> bool:
        if tensor not in varying or (node := tensor.owner) is None:
            return tensor not in varying
        scalar = scalar_op(node)
        moves = isinstance(node.op, steps.RESHAPES + steps.PICKS)
        passes = moves or isinstance(scalar, _KEEP_SIGNS)
        return isinstance(scalar, _POSITIVE) or (passes and all(map(keeps_sign, node.inputs)))

    return any(constant_of(zero) == 0 and keeps_sign(other) for zero, other in (sides, sides[::-1]))


def _is_equality(test: Tensor) -> bool:
    return test.owner is not None and isinstance(scalar_op(test.owner), ps.EQ)


def _compared(test: Tensor) -> Iterator[Tensor]:
    """Yield both sides of each inequality that a `test` is made of."""
    if (node := test.owner) is not None and test.dtype == "bool":
        if isinstance(scalar_op(node), INEQUALITIES):
            yield from node.inputs
        else:
            for parent in node.inputs:
                yield from _compared(parent)
