"""Gaussian data that stand in for a field's real data, when its method is checked.

A draw of a field has detail that no data can see. Two methods disagree on its density by many nats
although both give the same posterior. A *replicate* is one draw plus as much noise as the real data
leave at each site, so that its marginal density feels a method's error as the real data's does.
"""

from dataclasses import replace

import numpy as np

from .._models.latent import Latent
from .._models.marginal import Marginal
from .._models.records import Record
from .._numerics.jit import Floats
from .._reading import LatentModel
from .explore import Coordinates
from .frame import Frame
from .route import Route

# A site that no row reads gets this share of the mean precision.
_LEAST_SHARE = 1e-6


def _precision_from_rows(frame: Frame) -> Floats:
    """Return the diagonal of ``A.T @ W @ A``, with zeros for parts that have no geometry."""
    posterior, system = frame.posterior, frame.posterior.system
    own = posterior.weights.diagonal(axis1=1, axis2=2).ravel()[system.row_of_entry]
    precision = np.bincount(system.design.columns, own * posterior.coefficients**2, system.size)
    for part, unknowns in zip(system.parts, system.unknowns, strict=True):
        if part.tree() is None:
            precision[unknowns] = 0.0
    return precision


def _has_replicate(record: Record) -> bool:
    # Other methods approximate a field with noise differently from one without.
    return isinstance(record.process, Latent) and record.method._exact_noise


def with_replicates(
    records: list[Record], latent: LatentModel, coordinates: Coordinates, route: Route
) -> list[Record]:
    """Return `records`, with a replicate in place of each field that was integrated out."""
    if not (names := [record.name for record in records if _has_replicate(record)]):
        return records
    u, x, *_ = route.example
    precision = _precision_from_rows(route.sampler.guide.frame(u))
    # A field is affine in the unknowns, so this also carries their precision to its sites.
    fields = latent.variables(coordinates.point(u), np.array([x, x + precision]), names=names)
    rng, stand_ins, replaced = np.random.default_rng(0), {}, []
    for record in records:
        draw, moved = fields.get(record.name, np.zeros((2, 1)))
        weights = np.abs(moved - draw).reshape(-1, draw.shape[-1]).max(axis=0)
        if weights.any():
            sigma = (weights + _LEAST_SHARE * weights.mean()) ** -0.5
            process = record.process
            if process not in stand_ins:
                stand_ins[process] = Marginal(
                    mean_func=process.mean_func, cov_func=process.cov_func, method=process.method
                )
            data = {"X": record.data["X"], "y": rng.normal(draw, sigma), "sigma": sigma}
            record = replace(record, process=stand_ins[process], data=data, white_noise=None)
        replaced.append(record)
    return replaced
