"""PyTensor's rewrites, on a copy of a graph that we evaluate ourselves."""

from collections.abc import Sequence

import pytensor
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from .tensors import Tensor

#: The name of the rewrite that only compiled code gains by.
SMALL_FIELDS = "pymc_gf_small_fields"
_INCLUDED: tuple[str, ...] = ("canonicalize", "stabilize")
_EXCLUDED: tuple[str, ...] = (SMALL_FIELDS,)
if pytensor.__version__.startswith("2."):
    # Unless it tracks shapes, it rewrites ``0 / x`` for ever.
    _INCLUDED += ("ShapeOpt",)
    # This one asserts wrong shapes in the gradient of a categorical density.
    _EXCLUDED += ("local_merge_alloc",)


def rewritten(outputs: Sequence[Tensor], simplify: bool = True) -> list[Tensor]:
    """Return a copy with -inf for invalid parameters, and if `simplify` with stable forms."""
    roots = [v for v in ancestors(outputs) if v.owner is None and not isinstance(v, Constant)]
    graph = FunctionGraph(roots, list(outputs), clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    if simplify:
        rewrite_graph(graph, include=_INCLUDED, exclude=_EXCLUDED)
    return list(graph.outputs)
