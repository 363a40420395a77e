"""`gf.predict` itself."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from ..._graph.tools.substitution import substitute
from ..._graph.tools.tensors import Tensor
from ..._numerics import recycling
from ..._numerics.jit import Floats
from ..._numerics.settings import check_number
from ..._processes.base import workers
from ..._processes.base.posterior import Point, Seed, points_of, with_progress
from ..._processes.base.traces import Trace
from .labels import dims_of, with_coordinates, with_places
from .refinement import refined_fields
from .sharing import share_factorizations
from .simulation import Simulation
from .stored import variables_to_read
from .summary import RunningSummary

# A million draws leave a Monte Carlo error of a thousandth of an sd, and their list is 0.4 GB.
_MOST_DRAWS = 1_000_000


def find_variable(model: pm.Model, name: str | Tensor, argument: str) -> Tensor:
    """Return the model's variable of this `name`, which may be the variable itself."""
    name = name.name if isinstance(name, Variable) else name
    if not isinstance(name, str):
        raise TypeError(f"`{argument}` is {name!r}. Give the name of one variable.")
    known = {one.name: one for one in (*model.root.basic_RVs, *model.root.deterministics)}
    if (variable := known.get(name, known.get(model.name_for(name)))) is None:
        raise ValueError(
            f"`{argument}` names {name!r}, but the model has {', '.join(known)}. Add it with "
            "`conditional` or `pm.Deterministic` first."
        )
    return variable


def _draw(simulation: Simulation, point: Point, seed: int, factorized_at: Point) -> Floats:
    return simulation(point, seed, factorized_at).value


def predict(
    idata: Any,
    var_name: str,
    *,
    draws: int | None = 200,
    quantiles: ArrayLike | None = None,
    above: ArrayLike | None = None,
    client: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> xr.Dataset:
    r"""Summarise any variable of a model over the posterior, without storing its draws.

    For each draw :math:`s` of the posterior, the variable :math:`v_s` is computed from what is
    stored, with a joint draw of any `conditional` field or other random variable on the way. So a
    total has the dependence between its cells. Entry by entry,

    .. math:: \text{mean} = \overline{v_s}, \qquad
        \text{sd}^2 = \overline{(v_s - \text{mean})^2}, \qquad
        \text{above} = \overline{[v_s > \text{threshold}]}.

    Draws with nearly the same kernel share a factorisation, if a trial shows that this moves a
    draw of each field, and of its mean, by less than 0.12 sd in root mean square.

    Parameters
    ----------
    idata
        What the sampler returned.
    var_name : str
        A deterministic, a free variable, or an observed one, whose data are then drawn anew. What
        depends on `pm.Data` is computed for their present values.
    draws : int or None, default 200
        How many draws to summarise, at most a million, chosen at random; None takes each one
        once. If the posterior has fewer, they serve several times, each with new noise.
    quantiles : float or sequence of float, optional
        Shares from 0 to 1. For these the draws are kept, at 4 bytes a number if there are many.
    above : float or sequence of float, optional
        Thresholds, for the probability of exceeding each.
    client : dask.distributed.Client, optional
        Spreads whole draws over its workers. The numbers do not change.
    random_seed : optional
    progressbar : bool, default True
    model : pm.Model, optional
        By default the enclosing one.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` with the variable's dimensions, and if asked ``quantiles`` and
        ``above``. A sequence adds a first dimension, ``quantile`` or ``threshold``. If the last
        axis is that of a field at a GeoDataFrame or a grid, it gets their labels and shape. The
        attributes are ``name``, ``draws`` and the number of distinct ``factorizations``. Fields
        with no `method` are refined until their predictions settle, and ``methods`` names those.

    Examples
    --------
    After the example of `Latent`:

    >>> with model:
    ...     rate = pm.Deterministic("rate", pm.math.exp(level + gp.conditional("g", Xnew)))
    ...     risk = gf.predict(idata, "rate", draws=20, above=10.0, progressbar=False)
    >>> risk["above"].shape
    (10,)
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    variable = find_variable(model, var_name, "var_name")
    if draws is not None:
        check_number("draws", draws, 1, whole=True, most=_MOST_DRAWS)
    trace = Trace(idata, model.root, [variable], draws, rng)
    posterior, given = trace.posterior, variables_to_read(variable, model.root, trace)
    finer, methods = refined_fields(variable, given, trace, client)
    [as_fitted] = substitute([variable], trace.fitted_jitters([variable]) | finer, keep=given)
    simulation = Simulation(as_fitted, given)
    points = points_of(posterior, simulation.names, draws, rng)
    if draws is not None and simulation.is_random:
        points = [points[i % len(points)] for i in range(draws)]
    summary = RunningSummary(len(points), quantiles, above)
    seeds = rng.integers(2**63, size=len(points))
    leaders = share_factorizations(simulation, points, seeds)
    kernels = [{name: point[name] for name in simulation.kernel_names} for point in points]
    work = ((points[i], seeds[i], kernels[leaders[i]]) for i in leaders.argsort(kind="stable"))
    results = workers.in_order(client, _draw, simulation, work)
    for draw in with_progress(results, len(points), "Predicting", progressbar):
        summary.add(draw)
    count = len(set(leaders)) * simulation.factorizes
    del simulation
    recycling.free_idle()
    dims = dims_of(variable, model, variable.ndim)
    found = with_places(with_coordinates(summary.dataset(dims), model), variable, dims)
    if methods:
        found.attrs["methods"] = ", ".join(f"{one} for {name}" for name, one in methods.items())
    return found.assign_attrs(name=variable.name, draws=len(points), factorizations=count)
