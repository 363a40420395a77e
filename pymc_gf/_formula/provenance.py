"""What tells a model's own draws from those of another formula or table, whose names may be alike.

Two constants of the PyMC model say so, which every sampler copies to ``constant_data``.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from .._processes.base.posterior import posterior_of
from . import tables

_TERMS, _MOMENTS = "formula_terms_", "formula_moments_"


def add_constants(model: pm.Model, terms: Iterable[str], table: pd.DataFrame) -> None:
    """Add the names of the `terms`, and moments of each column, which no order of rows changes."""
    text = np.frombuffer(" + ".join(sorted(terms)).encode(), np.uint8)
    columns = (table[name] for name in sorted(table.columns))
    values = (one.cat.codes if tables.is_text(one) else tables.numbers(one) for one in columns)
    moments = np.ravel([(np.abs(one).mean(), np.std(one)) for one in values])
    for name, array in ((_TERMS, text), (_MOMENTS, moments)):
        model.register_data_var(pt.constant(np.array(array), name))


def require_fit_of(model: pm.Model, idata: Any) -> None:
    """Refuse the draws of another model. A bare posterior cannot show that."""
    posterior_of(idata)
    if _TERMS not in (stored := getattr(idata, "constant_data", {})):
        return
    if not np.array_equal(terms := stored[_TERMS].values, model[_TERMS].data):
        other = f"the terms {terms.astype(np.uint8).tobytes().decode()}"
    elif not np.allclose(stored[_MOMENTS], now := model[_MOMENTS].data, 1e-6, 1e-12 * now.max()):
        other = "another table"
    else:
        return
    raise ValueError(f"`idata` was fitted with {other}. Give the fit of this model.")
