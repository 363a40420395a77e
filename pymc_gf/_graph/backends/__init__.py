"""Registers our Ops with `vectorize_graph` and Numba on import, and with JAX when it is used."""

from pytensor.compile.mode import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from ..ops import batching  # noqa: F401
from ..tools.rewriting import SMALL_FIELDS
from . import numba_dispatch  # noqa: F401
from .small_fields import SmallFields


class _LoadJaxDispatch(GraphRewriter):
    """Changes no graph. JAX is optional and slow to import, and PyTensor has no other hook."""

    def apply(self, fgraph: FunctionGraph) -> None:
        from . import jax_dispatch  # noqa: F401


optdb.register("pymc_gf_load_jax_dispatch", _LoadJaxDispatch(), "jax", position=0.01)
# PyMC applies these rewrites to a log density before it takes the gradient.
optdb["canonicalize"].register(SMALL_FIELDS, SmallFields(), "fast_run")
