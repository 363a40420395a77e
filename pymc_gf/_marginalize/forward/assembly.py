"""Joining the nonlinear predictors of all terms into one forward model."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from scipy import sparse

from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from ..._numerics.jit import Ints
from ..._numerics.pairs import running_total
from ..affine.tracing import Refusal, Tracer
from ..rows import TermRows
from .linearizer import NonlinearPredictor
from .model import ForwardModel


def _entries(terms: Sequence[TermRows], first: dict[Tensor, int], tracer: Tracer) -> Ints:
    """Return the function's entry for each predictor of each row, or -1 if that is linear."""
    width, entries = max(rows.layout.shape[1] for rows in terms), []
    for rows in terms:
        each = ((first.get(v), tracer.example.size(v)) for v in rows.predictors)
        own = [np.full(size, -1) if at is None else at + np.arange(size) for at, size in each]
        entries.append(np.hstack([*own, -1])[rows.widened(width)].ravel())
    return np.concatenate(entries)


def forward_model(
    found: Sequence[NonlinearPredictor],
    terms: Sequence[TermRows],
    tracer: Tracer,
    sampled: Sequence[Tensor],
    in_values: Callable[[Sequence[Tensor]], list[Tensor]],
) -> ForwardModel | None:
    """Return None if none was `found`. `in_values` makes tensors functions of the `sampled`."""
    if not found:
        return None
    sizes = np.array([[*map(tracer.example.size, one.reference)] for one in found])
    first = dict(zip([one.stand_in for one in found], running_total(sizes[:, 2]), strict=False))
    slots = np.flatnonzero((entries := _entries(terms, first, tracer)) >= 0)
    vector = pt.tensor(dtype="float64", shape=(int(sizes[:, 0].sum()),))
    pieces = pt.split(vector, sizes[:, 0], n_splits=len(found)) if len(found) > 1 else [vector]
    changes = {one.vector: piece for one, piece in zip(found, pieces, strict=True)}
    [function] = in_values([pt.concatenate(substitute([one.function for one in found], changes))])
    sources = tracer.terms.stacked([tracer.affine_map(one.source) for one in found])
    forward = ForwardModel(
        sampled=sampled,
        vector=vector,
        function=function,
        source=tracer.terms.parametric(sources),
        pattern=sparse.block_diag([one.pattern for one in found], "csr"),
        slots=slots,
        entries=entries[slots],
        symbols=[symbol for one in found for symbol in one.reference],
        sizes=sizes,
    )
    try:
        forward.pulled_back(function.type())
    except (NullTypeGradError, NotImplementedError):
        raise Refusal(
            tracer.names(*(one.source for one in found)),
            "it reaches the data through an Op with no gradient. Give that a `pullback`",
        ) from None
    return forward
