"""The order of elimination, from coarse to fine."""

import numpy as np

from ..._geometry.maximin import maximin
from ..._numerics.jit import Floats, Ints
from ..plan import Role


def coarse_to_fine(points: Floats, roles: Ints) -> tuple[Ints, Floats]:
    """Return the maximin order of the data and then of the new points, and the scales in it."""
    count = int(np.sum(roles == Role.DATA))
    data, data_scale = maximin(points[:count])
    new, new_scale = maximin(points[count:], after=points[:count])
    return np.concatenate([data, count + new]), np.concatenate([data_scale[data], new_scale[new]])
