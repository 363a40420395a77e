"""Every private name of PyTensor that this package uses. Check these when its bound is raised."""

from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node

#: A decorator that tells `vectorize_graph` how to batch a class of Ops.
register_vectorization = _vectorize_node.register


def with_props(op: Op, **changes: object) -> Op:
    """Return an Op like `op`, with other values for some of its `__props__`."""
    return type(op)(**op._props_dict() | changes)
