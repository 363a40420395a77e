"""Fits through a formula: a simulated truth, the default mesh, and twins of the benchmarks."""

import formula_data
import formulas
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from latent_speed import coarse_mesh
from scipy import special
from support import QUICK, public_data

import pymc_gf as gf

FIELD = "field(X, Y)"
# Of the 70 parameters here, one would lie beyond this many sds in one run of 200.
FAR = 4


def mostly_slow(cases, *quick):
    return [pytest.param(one, marks=() if one in quick else pytest.mark.slow) for one in cases]


@pytest.mark.parametrize("family", mostly_slow(formula_data.FAMILIES, "delta_lognormal"))
def test_a_family_recovers_its_truth(family):
    assert formulas.recover_family(family, 400, draws=200) < FAR


@pytest.mark.parametrize("terms", mostly_slow(formula_data.TERMS, "s(depth, by=soil)"))
def test_a_term_recovers_its_truth(terms):
    parameters, rows = formulas.recover_terms(terms, 300, draws=150)
    assert parameters < FAR
    assert rows < 2


@pytest.mark.parametrize(
    ("link", "inverse"),
    [("probit", special.ndtr), ("cloglog", lambda eta: -np.expm1(-np.exp(eta)))],
)
def test_a_link_recovers_its_truth_where_chances_round_to_one(link, inverse):
    table = formula_data.plots(400)
    table["y"] = np.random.default_rng(0).binomial(1, inverse(0.5 + 2.5 * table.heat))
    model = gf.Model("y ~ heat + (1 | vessel)", table, family="bernoulli", link=link)
    idata = formulas.fitted(model, draws=150)
    assert formulas.worst_error(idata, {"Intercept": 0.5, "heat": 2.5}) < 3


def test_a_band_covers_most_of_its_curve():
    assert np.mean([formulas.covered(seed, draws=200)[2] for seed in range(4)]) > 0.85


def rough(size, reach):
    table, rng = formula_data.plots(size), np.random.default_rng(1)
    field = formula_data.field_draws(table, rng, reach=reach)[0]
    return table.assign(y=rng.poisson(np.exp(1.5 + field)), z=rng.normal(field, 0.05))


@pytest.mark.slow
def test_a_default_mesh_is_refined_for_the_fitted_range():
    table, rng, name = formula_data.plots(1500), np.random.default_rng(1), "field(X, Y, time=year)"
    fields = formula_data.field_draws(table, rng, 7, reach=22)[table.year - 2010, table.index]
    model = gf.Model(
        f"y ~ {name}", table.assign(y=rng.poisson(np.exp(1 + fields))), family="poisson"
    )
    first, unchecked = model.meshes[name], formulas.fitted(model, draws=20, check=False)
    before = model.predict(unchecked, **formulas.SEEDED)
    idata = formulas.fitted(model, draws=100)
    assert len(model.meshes[name].vertices) > len(first.vertices)
    assert idata.sample_stats.attrs["check_ok"]
    assert formulas.worst_error(idata, {"range": 22, f"{name}_sd": 1}) < 3
    xr.testing.assert_identical(model.predict(unchecked, **formulas.SEEDED), before)


def test_points_take_over_where_a_mesh_would_pass_for_noise(tmp_path):
    model = gf.Model(f"z ~ {FIELD}", table := rough(300, 60))
    assert model.meshes[FIELD] is not None
    model.save(idata := formulas.fitted(model, draws=100), tmp_path / "fit.nc")
    assert model.meshes[FIELD] is None
    assert formulas.worst_error(idata, {"range": 60, "sigma": 0.05}) < 3
    again, draws = gf.Model.load(tmp_path / "fit.nc")
    assert again.meshes[FIELD] is None
    assert (
        abs(again.predict(draws, table[:50], **formulas.SEEDED)["mean"] - table.z[:50]).max() < 0.2
    )


def test_what_a_user_has_added_is_not_lost_to_a_finer_mesh():
    model = gf.Model(f"y ~ {FIELD}", rough(600, 18), family="poisson")
    with model.pymc:
        pm.Deterministic("ls", model.pymc["range"] / 2)
    with pytest.raises(ValueError, match=r"give the field a `mesh`.*spacing="):
        formulas.fitted(model)
    assert "ls" in model.pymc.named_vars


def test_a_given_mesh_stays_and_is_warned_about():
    mesh = gf.Mesh.rectangle([-20, -20], [120, 120], 22)
    model = gf.Model(
        "y ~ field(X, Y, mesh=mesh)",
        rough(600, 18),
        family="poisson",
        priors={"range": pm.LogNormal.dist(4, 1)},
    )
    with pytest.warns(UserWarning, match="NOT fine enough"):
        formulas.fitted(model, draws=20)
    assert model.meshes[FIELD] is mesh


def test_places_all_over_the_globe_get_a_sphere():
    rng = np.random.default_rng(0)
    table = {
        "lon": rng.uniform(0, 360, 3000),
        "lat": rng.uniform(-80, 80, 3000),
        "y": rng.random(3000),
    }
    [mesh] = gf.Model("y ~ field(lon, lat)", table).meshes.values()
    assert not len(mesh.boundary)
    assert mesh.volume == pytest.approx(4 * np.pi * 6371**2, rel=0.01)


@pytest.mark.slow
def test_other_units_give_the_same_answers():
    tows = rough(300, 50).rename(columns={"y": "catch_weight", "area": "area_swept"})
    gap, total, _ = formulas.unit_gaps(
        formulas.DOGFISH.format(""), tows, tows[["X", "Y", "depth"]], map
    )
    assert gap < 3.5
    assert total < 0.03


def test_the_timed_model_by_hand_is_that_of_the_formula():
    tows = pd.read_csv(public_data("dogfish.csv.gz"))
    model = gf.Model(formulas.DOGFISH.format(""), tows, family="tweedie")
    both = model.pymc, formulas.by_hand(tows, model.meshes[FIELD], True)
    ours, theirs = (one.compile_logp(mode=QUICK)(one.initial_point()) for one in both)
    assert ours == pytest.approx(theirs, abs=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?s).*(too coarse|NOT fine enough)")
def test_the_dogfish_have_the_published_slope_on_a_mesh_like_the_published_one():
    tows, grid = (pd.read_csv(public_data(f"dogfish{name}.csv.gz")) for name in ("", "_grid"))
    mesh = coarse_mesh(tows[["X", "Y"]].to_numpy(), 10.0)  # noqa: F841
    model = gf.Model(formulas.DOGFISH.format(", mesh=mesh"), tows, family="tweedie")
    idata = formulas.fitted(model)
    assert abs(idata.posterior["log(depth)"].mean() + 2.37) < 0.29
    # The survey covers the grid evenly, so its mean density gives a rough index too.
    index = model.total(idata, grid, 4, "year", **formulas.SEEDED)["quantiles"].values[1]
    plain = (tows.catch_weight / tows.area_swept).groupby(tows.year).mean() * 4 * len(grid)
    assert np.abs(np.log(index / plain)).max() < np.log(2)
