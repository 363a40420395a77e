"""The Gaussian priors that can be integrated out. A new one is a module, and a line of `KINDS`."""

import pymc as pm

from . import fields, gaussians, meshes
from .base import Candidate

#: A free variable belongs to the first kind that finds it. Fields come first, since their white
#: noise is a normal variable too.
KINDS: list[type[Candidate]] = [
    meshes.VertexField,
    fields.LatentField,
    gaussians.Normal,
    gaussians.ZeroSumNormal,
    gaussians.MvNormal,
    gaussians.GaussianRandomWalk,
    gaussians.AR,
    gaussians.ICAR,
    gaussians.CAR,
]


def candidates_in(model: pm.Model) -> dict[str, Candidate]:
    """Return the Gaussian variables and the fields by name, parents first."""
    found = {one.rv: one for kind in reversed(KINDS) for one in kind.find(model)}
    return {found[rv].name: found[rv] for rv in model.free_RVs if rv in found}
