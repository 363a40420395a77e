"""The examples and the long studies, at a small size."""

import functools
import re

import calibration
import co2
import elevation
import ensemble
import latent_speed
import numpy as np
import pymc as pm
import pytest
import satellite
import spacetime
import surface
import temperature
import tradeoff
import trees
from reference import CASES
from support import public_data

import pymc_gf as gf


def test_elevation(tmp_path, short_chains):
    (rmse, coverage), _ = elevation.main(200, 60, 16, tmp_path / "maps.png")
    assert rmse < 0.8 * elevation.load_terrain()[1].std()
    assert coverage > 0.85
    assert (tmp_path / "maps.png").stat().st_size > 10_000


def test_temperature(tmp_path, short_chains):
    data = public_data("noaa_tmax_1990_1993.csv.gz")
    rmse, coverage = temperature.main(data, days=2, draws=30, output=tmp_path / "maps.png")
    assert rmse < 3.5
    assert coverage > 0.8


def test_satellite(tmp_path, short_chains):
    found = satellite.main(
        public_data("heaton_satellite.csv.gz"), 200, output=tmp_path / "maps.png"
    )
    assert 0.6 * found["RMSE"] < found["MAE"] < found["RMSE"] < 2.5
    assert 0.85 < found["coverage"] < 0.99


def test_co2(tmp_path, short_chains):
    data = public_data("airs_co2_2003_05_days1-3.csv.gz")
    assert co2.main(data, 1, 400, cells=12, output=tmp_path / "maps.png") < 3.6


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
def test_surface(tmp_path, short_chains, capsys):
    surface.main(gf.Mesh.sphere(2), tmp_path / "surface.png")
    assert float(re.search(r"cover ([\d.]+)%", capsys.readouterr().out)[1]) > 85
    assert (tmp_path / "surface.png").stat().st_size > 10_000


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


def test_calibration_ranks_are_spread():
    ranks = np.array(list(calibration.ranks("fit", range(4)).values()))
    assert abs(ranks.mean() - 9.5) < 5
    assert ranks.std() > 3


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_errors_in_the_tradeoff_fall_with_the_knob():
    trees = [gf.HMatrix(rho, leaf_size=16) for rho in (1, 4)]
    contenders = {"ours": (tradeoff.ours, trees), "peer": (tradeoff.by_hsgp, [6, 20])}
    for (_, coarse), (_, fine) in tradeoff.measure(CASES["C"], 200, contenders).values():
        assert fine < min(coarse / 3, 0.5)


def test_trees_from_a_short_chain(monkeypatch, capsys):
    monkeypatch.setattr(gf, "fit", functools.partial(gf.fit, chains=1, cores=1, tune=10))
    latent_speed.bei(public_data("bei_trees.csv.gz").parent, size=450, draws=40, peer_draws=0)
    found = re.search(r"(\d+)% accepted\): ls ([\d.]+)", capsys.readouterr().out)
    assert int(found[1]) > 50
    assert 20 < float(found[2]) < 100


def test_dogfish_from_a_short_chain(monkeypatch):
    monkeypatch.setattr(gf, "fit", functools.partial(gf.fit, chains=1, cores=1, tune=10))
    gaps = latent_speed.dogfish(public_data("dogfish.csv.gz").parent, draws=50)
    assert max(map(abs, gaps.values())) < 1.5
