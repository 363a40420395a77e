"""Gaussian data that stand in for a field's real data, when its method is checked.

A draw of a field has detail that no data can see. Two methods disagree on its density by many nats
although both give the same posterior. A *replicate* is one draw plus as much noise as the real data
leave at each site, so that its marginal density feels a method's error as the real data's does.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from ..._algebra import banded
from ..._engine.posterior import Posterior
from ..._numerics.jit import Floats
from ..._processes.base.data import GaussianData, StackData
from ..._processes.base.posterior import Evaluator
from ..._processes.base.records import Record
from ..._processes.latent import Latent
from ..._processes.marginal import Marginal
from ..approximations import Approximations
from ..samplers.draw import Draw

# A site that no row reads gets this share of the mean precision.
_LEAST_SHARE = 1e-6
_ZERO_MEAN = pm.gp.mean.Zero()


def _precision_from_rows(posterior: Posterior) -> Floats:
    """Return the diagonal of ``A.T @ W @ A``, with zeros for parts that have no geometry."""
    system = posterior.system
    own = posterior.weights.diagonal(axis1=1, axis2=2).ravel()[system.row_of_entry]
    precision = np.bincount(system.design.columns, own * posterior.coefficients**2, system.size)
    for part, latents in zip(system.parts, system.latents, strict=True):
        if part.tree() is None:
            precision[latents] = 0.0
    return precision


def _has_replicate(record: Record) -> bool:
    # Other methods approximate a field with noise differently from one without.
    return isinstance(record.process, Latent) and record.method._exact_noise


def with_replicates(
    records: list[Record], approximations: Approximations, example: Draw
) -> list[Record]:
    """Return `records`, with a replicate in place of each field that was integrated out."""
    target, (theta, x, *_) = approximations.target, example
    if (latent := target.latent) is None or not any(map(_has_replicate, records)):
        return records
    precision = _precision_from_rows(approximations.at(theta).posterior)
    # A field is affine in the latent variables, so this also carries their precision to its sites.
    point, X = target.point(theta), np.array([x, x + precision])
    # A stack's mean may read any other variable.
    has_stack = any(isinstance(record.data, StackData) for record in records)
    fields = latent.variables(point, X, names=None if has_stack else [r.name for r in records])
    rng, stand_ins, replaced = np.random.default_rng(0), {}, []
    for record in records:
        process, X, mean_func = record.process, record.data.X, record.process.mean_func
        name = record.data.stored.name if isinstance(record.data, StackData) else record.name
        draw, moved = (
            fields[name] if _has_replicate(record) and name in fields else np.zeros((2, 1))
        )
        weights = np.abs(moved - draw)
        if weights.any() and isinstance(record.data, StackData):
            known = target.constrained(theta)
            draw, bands = _unmixed(record, known | {key: own[0] for key, own in fields.items()})
            X, mean_func = record.data.sites, _ZERO_MEAN
            weights = banded.squared_inverse_transposed(bands, weights)
        if (weights := weights.reshape(-1, draw.shape[-1]).max(axis=0)).any():
            sigma = (weights + _LEAST_SHARE * weights.mean()) ** -0.5
            if (key := (process, id(mean_func))) not in stand_ins:
                stand_ins[key] = Marginal(
                    mean_func=mean_func, cov_func=process.cov_func, method=process.method
                )
            data = GaussianData(X, rng.normal(draw, sigma), sigma)
            record = replace(record, process=stand_ins[key], data=data, white_noise=None)
        replaced.append(record)
    return replaced


def _unmixed(record: Record, known: dict[str, Any]) -> list[Floats]:
    """Return a stack's independent fields, and its whitener, at `known` values."""
    evidence = record.process._observe(record.process, record.data, record.jitter)
    outputs = [evidence.residual, record.data_as(StackData).stacking.whitener]
    return Evaluator(outputs, record.scope, list(known))(known)
