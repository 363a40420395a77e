"""The examples and the long studies, at a small size."""

import functools
import logging
import re

import calibration
import co2
import coast
import coasts
import dogfish
import elevation
import ensemble
import latent_speed
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import satellite
import spacetime
import stacks
import surface
import temperature
import tradeoff
import trees
from reference import CASES
from support import public_data
from support.laplace import check_gradient, point_of

import pymc_gf as gf
from pymc_gf._marginalize import marginalize_model


def test_elevation(tmp_path, short_chains):
    (rmse, coverage), _ = elevation.main(200, 60, 16, tmp_path / "maps.png")
    assert rmse < 0.8 * elevation.load_terrain()[1].std()
    assert coverage > 0.85
    assert (tmp_path / "maps.png").stat().st_size > 10_000


@pytest.mark.slow
def test_temperature(tmp_path, short_chains):
    data = public_data("noaa_tmax_1990_1993.csv.gz")
    rmse, coverage = temperature.main(data, days=2, draws=30, output=tmp_path / "maps.png")
    assert rmse < 3.5
    assert coverage > 0.8


@pytest.mark.slow
def test_satellite(tmp_path, short_chains):
    found = satellite.main(
        public_data("heaton_satellite.csv.gz"), 200, output=tmp_path / "maps.png"
    )
    assert 0.6 * found["RMSE"] < found["MAE"] < found["RMSE"] < 2.5
    assert 0.85 < found["coverage"] < 0.99


@pytest.mark.slow
def test_co2(tmp_path, short_chains):
    data = public_data("airs_co2_2003_05_days1-3.csv.gz")
    assert co2.main(data, 1, 400, cells=12, output=tmp_path / "maps.png") < 3.6


@pytest.mark.slow
def test_trees(tmp_path, short_chains, monkeypatch):
    def shallow(*arguments, sample=pm.sample, **settings):
        # Deep trees while tuning take many minutes without a compiler.
        return sample(*arguments, **settings, **({} if "step" in settings else depth))

    depth = {"early_max_treedepth": 4}
    monkeypatch.setattr(pm, "sample", shallow)
    data = public_data("bei_trees.csv.gz"), public_data("bei_covariates.csv.gz")
    approximate = trees.main(*data, rows=5, output=tmp_path / "maps.png")
    whitened, _ = trees.compare(*data, rows=5)
    assert np.all(abs(whitened["mean"] - approximate["mean"]) < 2 * approximate["sd"])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_surface(tmp_path, short_chains, capsys):
    surface.main(gf.Mesh.sphere(2), tmp_path / "surface.png")
    assert float(re.search(r"cover ([\d.]+)%", capsys.readouterr().out)[1]) > 85
    assert (tmp_path / "surface.png").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_dogfish(tmp_path, short_chains, monkeypatch):
    monkeypatch.setattr(gf, "predict", functools.partial(gf.predict, draws=30))
    monkeypatch.setattr(gf._fit.surrogate.learning, "_MOST_DATA", 700)
    # With a start of its own, the search has no others.
    monkeypatch.setattr(gf, "fit", functools.partial(gf.fit, initvals={"rho": 0.5}))
    data = public_data("dogfish.csv.gz"), public_data("dogfish_grid.csv.gz")
    biomass = dogfish.main(*data, since=2016, spacing=30, output=tmp_path / "maps.png")
    spread = np.log(biomass[2] / biomass[0])
    # 2018 has a survey, and neither 2020 nor the last forecast.
    assert spread[2] < min(spread[4], spread[-1])
    tows = pd.read_csv(data[0]).query("year == 2018")
    by_design = (tows.catch_weight / tows.area_swept).mean() * 4 * 2689 / 1000
    assert by_design / 4 < biomass[1, 2] < 4 * by_design


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_coast(tmp_path, short_chains):
    data = public_data("archipelago.csv.gz"), public_data("archipelago_water.csv.gz")
    assert 3 < coast.main(*data, spacing=1.2, simplify=0.2, output=tmp_path / "maps.png") < 30


@pytest.mark.slow
def test_ensemble(tmp_path):
    before, after, coverage = ensemble.main(6, 100, tmp_path / "maps.png")
    assert after < before / 3
    assert coverage > 0.7


def test_gneiting_ranges_are_recovered():
    X, Y, exact_errors = spacetime.simulate(10, 20, sites=20, times=20, replicates=1)
    quantiles, errors = spacetime.by_nuts(X, Y[0], draws=100)
    for truth, (low, _, high) in zip((10, 20), quantiles, strict=True):
        assert low < truth < high < 4 * low
    assert np.linalg.norm(errors) < 1.05 * np.linalg.norm(exact_errors)


@pytest.mark.slow
def test_the_posterior_of_a_field_under_counts_is_calibrated():
    ranks = np.array(calibration.integrated_ranks("counts", range(16))["links"])
    # A uniform rank among 19 draws lies 5 from the middle on average. Sites are correlated, and
    # simulations are not.
    distances = np.abs(ranks - 9.5).mean(axis=1)
    # With sds that are a quarter too small or too large, it would be 5.8 or 4.4.
    assert abs(distances.mean() - 5) < 3 * distances.std(ddof=1) / np.sqrt(len(distances)) < 0.55


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_errors_in_the_tradeoff_fall_with_the_knob():
    trees = [gf.HMatrix(rho, leaf_size=16) for rho in (1, 4)]
    contenders = {"ours": (tradeoff.ours, trees), "peer": (tradeoff.by_hsgp, [6, 20])}
    for (_, coarse), (_, fine) in tradeoff.measure(CASES["C"], 200, contenders).values():
        assert fine < min(coarse / 3, 0.5)


@pytest.mark.slow
def test_trees_from_a_short_chain(monkeypatch, capsys):
    monkeypatch.setattr(gf, "fit", functools.partial(gf.fit, chains=1, cores=1, tune=10))
    latent_speed.bei(public_data("bei_trees.csv.gz").parent, size=450, draws=40, peer_draws=0)
    found = re.search(r"(\d+)% accepted\): ls ([\d.]+)", capsys.readouterr().out)
    assert int(found[1]) > 50
    assert 20 < float(found[2]) < 100


@pytest.mark.slow
def test_dogfish_from_a_short_chain(monkeypatch):
    monkeypatch.setattr(gf, "fit", functools.partial(gf.fit, chains=1, cores=1, tune=10))
    gaps = latent_speed.dogfish(public_data("dogfish.csv.gz").parent, draws=50)
    assert max(map(abs, gaps.values())) < 1.5


def coarse(table, cutoff):
    return table, latent_speed.coarse_mesh(table[["X", "Y"]].to_numpy(), cutoff)


#: For each published fit: its model on a few rows, and the parameters that are left to sample.
PUBLISHED = {
    "snowy_owls": (lambda table: stacks.owls_model(*coarse(table.tail(1500), 6)), 6),
    "dogfish": (lambda table: stacks.delta_model(*coarse(table.query("year > 2019"), 40)), 16),
    "jura": (lambda table: stacks.metals_model(table.head(60), np.arange(60) < 40, [0.5], True), 3),
}


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.slow
def test_a_published_stack_is_integrated_out_with_exact_gradients(name):
    build, count = PUBLISHED[name]
    latent = marginalize_model(model := build(pd.read_csv(public_data(f"{name}.csv.gz"))))
    assert len(latent.sampled) == count
    check_gradient(latent, point_of(model, latent))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_a_barrier_suits_the_horseshoe(monkeypatch):
    monkeypatch.setattr(logging.getLogger("pymc"), "setLevel", lambda level: None)
    plain, barrier = coasts.horseshoe_errors(
        0, public_data("horseshoe_truth.csv.gz").parent, 0.25, 3
    )
    assert barrier < plain / 3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_trees_as_points_have_the_slopes_of_bins(short_chains):
    assert np.abs(coasts.bei(public_data("bei_trees.csv.gz").parent, size=450)).max() < 2
