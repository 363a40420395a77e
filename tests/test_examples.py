"""The examples and the space-time study, at a small size."""

import elevation
import ensemble
import numpy as np
import spacetime
import temperature
from support import public_data


def test_elevation(tmp_path):
    (rmse, coverage), _ = elevation.main(200, 60, 16, tmp_path / "maps.png")
    assert rmse < 0.8 * elevation.load_terrain()[1].std()
    assert coverage > 0.85
    assert (tmp_path / "maps.png").stat().st_size > 10_000


def test_temperature(tmp_path):
    data = public_data("noaa_tmax_1990_1993.csv.gz")
    rmse, coverage = temperature.main(data, days=2, draws=30, output=tmp_path / "maps.png")
    assert rmse < 3.5
    assert coverage > 0.8


def test_gneiting_ranges_are_recovered():
    X, Y, exact_errors = spacetime.simulate(10, 20, sites=20, times=20, replicates=1)
    quantiles, errors = spacetime.by_nuts(X, Y[0], draws=100)
    for truth, (low, _, high) in zip((10, 20), quantiles, strict=True):
        assert low < truth < high < 4 * low
    assert np.linalg.norm(errors) < 1.05 * np.linalg.norm(exact_errors)


def test_ensemble(tmp_path):
    before, after, coverage = ensemble.main(6, 100, tmp_path / "maps.png")
    assert after < before / 3
    assert coverage > 0.7
