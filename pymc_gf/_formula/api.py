"""`gf.Model` itself."""

import logging
import os
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from .._fit.accuracy.meshes import CoarseMesh
from .._fit.api import fit
from .._mesh.mesh import Mesh
from . import storage
from .answers import Question
from .families import Likelihood
from .meshes import Meshes, finer_meshes, first_meshes, fitted_meshes
from .provenance import require_fit_of
from .rows import By
from .specification import Specification

_log = logging.getLogger("pymc")


class Model:
    r"""Write a PyMC model from a formula and a table.

    .. math:: y_i \sim \text{family}(\mu_i), \qquad g(\mu_i) = \text{offset}_i + x_i^\top b
        + \textstyle\sum_k s_k(x_{ik}) + z_i^\top u_{\text{group}_i} + \sum_j f_j(\text{place}_i)

    Printing the model shows every prior. This needs the ``formula`` extra.

    Parameters
    ----------
    formula : str
        Such as ``"catch ~ C(year) + s(depth) + (1 | vessel) + offset(log(area)) + field(X, Y)"``.
        The manual's page on formulas lists the terms. A delta family also takes a pair, with one
        formula for each part.
    data : pandas.DataFrame or GeoDataFrame
        Text and categories are labels. A row with a missing response is one to predict.
    family : str, default "gaussian"
        Or ``"student_t"``, ``"poisson"``, ``"negative_binomial"``, ``"bernoulli"``, ``"binomial"``,
        ``"beta"``, ``"gamma"``, ``"lognormal"``, ``"tweedie"``, ``"delta_gamma"``,
        ``"delta_lognormal"`` or ``"delta_beta"``.
    link : str, optional
        :math:`g`. By default ``"identity"``, ``"log"`` or ``"logit"``, as the family's mean is any
        number, positive or a share. There are also ``"probit"``, ``"cloglog"`` and, for a delta
        family, ``"poisson"``.
    priors : dict, optional
        For names that the printed model shows, a distribution such as ``pm.Normal.dist(0, 1)``, or
        a number that fixes the variable. Each is in the units of the table.

    Attributes
    ----------
    pymc : pm.Model
        The plain PyMC model. A slope is named after its column, and is in that column's units.
    meshes : dict
        The `Mesh` of each field, or None for one at its points.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc_gf as gf
    >>> rng = np.random.default_rng(0)
    >>> plots = pd.DataFrame(rng.random((100, 3)), columns=["x", "y", "rain"])
    >>> plots["trees"] = rng.poisson(np.exp(1 + plots.rain + np.sin(4 * plots.x)))
    >>> model = gf.Model("trees ~ rain + field(x, y)", plots, family="poisson")
    >>> idata = model.fit(draws=50, random_seed=1, progressbar=False)
    >>> model.effect(idata, "rain", progressbar=False)["mean"].shape
    (100,)
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        family: str = "gaussian",
        link: str | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        caller = sys._getframe(1)
        namespace = ChainMap(dict(caller.f_locals), caller.f_globals)
        self._spec = Specification(formula, data, Likelihood(family, link), priors, namespace, {})
        self._write(first_meshes(self._spec.fields, self._spec.priors))

    def _write(self, meshes: Meshes) -> None:
        written = self._spec.write(meshes)
        self.pymc: pm.Model = written.pymc
        self.meshes: dict[str, Mesh | None] = meshes
        self._priors, self._names = written.priors, set(written.pymc.named_vars)

    def _additions(self) -> list[str]:
        return [name for name in self.pymc.named_vars if name not in self._names]

    def __repr__(self) -> str:
        spec, width = self._spec, max(map(len, self._priors), default=0)
        lacking = len(spec.table) - len(spec.fitted)
        return "\n".join(
            [
                *spec.texts,
                f"{spec.likelihood.name}, {spec.likelihood.link} link, {len(spec.fitted):,} rows"
                + f" and {lacking:,} with no response" * bool(lacking),
                *(f"  {name:<{width}} {words}" for name, words in self._priors.items()),
                *(f"  {one.name}: {one.in_words(self.meshes[one.name])}" for one in spec.fields),
            ]
        )

    def fit(self, **settings: Any) -> Any:
        """Sample the posterior by `pymc_gf.fit`.

        If a default mesh proves too coarse for the fitted range, `pymc` is written again on a finer
        one before any chain runs. With variables of your own in `pymc`, that is an error instead.

        Parameters
        ----------
        **settings
            Those of `pymc_gf.fit`.

        Returns
        -------
        What `pymc_gf.fit` returns
        """
        while True:
            try:
                return fit(model=self.pymc, **settings)
            except CoarseMesh as error:
                if self._additions():
                    raise
                spacings = error.spacings
            self._write(self.meshes | finer_meshes(self._spec.fields, spacings))
            finer = ", ".join(
                f"{self.meshes[name] or 'its points'} for {name}" for name in spacings
            )
            level = logging.DEBUG if settings.get("quiet") else logging.INFO
            _log.log(level, f"For the fitted range, taking {finer}.")

    def predict(
        self, idata: Any, data: Any = None, *, by: By = None, **settings: Any
    ) -> xr.Dataset:
        r"""Summarise the expected response :math:`\mu_i` at each row.

        Groups and offsets whose columns `data` lacks are left out, and the attribute ``left_out``
        names them. A new label is a new group. If `data` lacks the time of a field, its rows are
        predicted at every time of the model's table.

        Parameters
        ----------
        idata
            What `fit` returned.
        data : pandas.DataFrame, GeoDataFrame or xarray grid, optional
            By default the model's table, with the rows that have no response.
        by : str, list of str or dict, optional
            More columns that `data` lacks, to repeat its rows for. A dictionary gives their values,
            as in ``{"year": [2030, 2031]}``.
        **settings
            ``quantiles``, ``above``, ``draws`` and the others of `pymc_gf.predict`. Also
            ``scale="link"`` for the linear predictor, ``terms`` for the names of those to keep in
            it, and ``part="presence"`` or ``"amount"`` for one part of a delta family.

        Returns
        -------
        xarray.Dataset
            As from `pymc_gf.predict`, with a dimension for each repeated column and then ``row``.
            It has the places, so `pymc_gf.plot.field` draws it.
        """
        return Question(self._spec, self.meshes, idata, **settings).at_rows(data, by)

    def total(
        self,
        idata: Any,
        data: Any = None,
        weights: Any = None,
        by: By = None,
        *,
        mean: bool = False,
        **settings: Any,
    ) -> xr.Dataset:
        r"""Summarise :math:`\sum_i w_i \mu_i`, which is summed in each draw.

        Parameters
        ----------
        idata, data, **settings
            As in `predict`. By default all draws are taken, and there are three ``quantiles``.
        weights : str, float or array_like of shape (rows,), optional
            A column, such as the cells' areas, or numbers. If those are the column of an offset,
            the offset is left out, so that they count once.
        by : str, list of str or dict, optional
            Columns with a total for each value. One that `data` lacks is as in `predict`.
        mean : bool, default False
            Divide by the sum of the weights.

        Returns
        -------
        xarray.Dataset
            With a dimension for each column of `by`, and for a time that `data` lacks.
        """
        return Question(self._spec, self.meshes, idata, **settings).total(data, weights, by, mean)

    def centre_of_gravity(
        self,
        idata: Any,
        data: Any = None,
        weights: Any = None,
        by: By = None,
        *,
        of: str | Sequence[str] | None = None,
        **settings: Any,
    ) -> xr.Dataset:
        r"""Summarise :math:`\sum_i w_i \mu_i x_i / \sum_i w_i \mu_i`, for coordinates :math:`x`.

        Parameters
        ----------
        idata, data, weights, by, **settings
            As in `total`.
        of : str or list of str, optional
            Columns such as depth. By default the coordinates of the first field. Degrees are
            averaged on the globe.

        Returns
        -------
        xarray.Dataset
            With the dimensions of `total`, and then ``coordinate``.
        """
        return Question(self._spec, self.meshes, idata, **settings).centre(data, weights, by, of)

    def effect(
        self, idata: Any, term: str, values: Any = None, *, by: By = None, **settings: Any
    ) -> xr.Dataset:
        """Summarise the expected response as one column varies.

        Other covariates are at their medians or their commonest labels. Each field is at its mean
        over the fitted rows. Offsets and other groups are left out.

        Parameters
        ----------
        idata, **settings
            As in `total`.
        term : str
            A column, or a term such as ``"s(depth)"``.
        values : array_like, optional
            Of the column. By default its labels, or 100 across its fitted range.
        by : str, list of str or dict, optional
            Columns with a curve for each value. By default the factors that `term` interacts with.

        Returns
        -------
        xarray.Dataset
            With a dimension for each column of `by`, and then for that of `term`.
        """
        return Question(self._spec, self.meshes, idata, **settings).effect(term, values, by)

    def save(self, idata: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one netCDF file with the formula, its columns, priors and meshes, and the draws.

        It appears whole or not at all. A formula with a function of your own is refused, and so is
        a model with variables of your own in `pymc`.

        Parameters
        ----------
        idata
            What `fit` returned.
        path : str or os.PathLike
        overwrite : bool, default False
            Replace a file that is there.
        """
        require_fit_of(self.pymc, idata)
        if added := self._additions():
            what = f"what you added to `pymc`: {', '.join(added)}"
            raise storage.unsavable(what, "Save before you add to it.")
        storage.save(self._spec, idata, path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> tuple["Model", Any]:
        """Open what `save` wrote. Its formula can call only the built-in functions.

        Parameters
        ----------
        path : str or os.PathLike

        Returns
        -------
        model : Model
        idata
            As `fit` returned it.
        """
        model = cls.__new__(cls)
        model._spec, idata = storage.load(path)
        fields = model._spec.fields
        model._write(first_meshes(fields, model._spec.priors) | fitted_meshes(fields, idata))
        return model, idata
