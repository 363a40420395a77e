"""How a fit ends: with chains that have mixed, or else with every finished draw and a warning."""

import logging
import sys
from functools import partial
from unittest import mock

import arviz as az
import exactness
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import QUICK

import pymc_gf as gf
from pymc_gf._fit.chains import convergence, result, running
from pymc_gf._fit.samplers import proposals
from pymc_gf._fit.samplers.exact import ExactSampler
from pymc_gf._numerics.statistics.optimization import PosteriorMode

fit = partial(gf.fit, cores=1, progressbar=False, random_seed=0, compile_kwargs={"mode": QUICK})


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        pm.Deterministic("large", pm.Gamma("a", 3, 2, dims="side") > 1, dims="side")
    return model


@pytest.fixture(scope="module")
def whole(model):
    return fit(30, tune=5, model=model).posterior["a"].values.reshape(60, 2)


def after(count, error):
    """Return a callback that raises the `error` once so many draws are finished."""
    finished = []

    def callback(trace, draw):
        finished.extend([] if draw.tuning else [draw.point["a"]])
        if len(finished) == count:
            raise error

    return callback, finished


@pytest.mark.parametrize("count", [7, 30, 41, 60])
def test_ctrl_c_stops_all_chains_and_keeps_every_finished_draw(count, model, whole):
    callback, finished = after(count, KeyboardInterrupt)
    idata = fit(30, tune=5, callback=callback, model=model)
    assert len(finished) == count
    np.testing.assert_array_equal(idata.posterior["a"].values.reshape(-1, 2), whole[:count])
    assert list(idata.posterior["side"]) == ["left", "right"]
    assert idata.posterior["large"].dtype == bool
    assert idata.sample_stats.attrs["route"] == "exact"
    assert idata.sample_stats.attrs.get("converged") == (0 if count < 60 else None)


def test_ctrl_c_keeps_the_draws_of_chains_in_other_processes(model):
    callback, finished = after(41, KeyboardInterrupt)
    kept = fit(300, tune=5, cores=2, callback=callback, model=model).posterior["a"].values
    np.testing.assert_array_equal(np.sort(kept, axis=None), np.sort(finished, axis=None))


def test_ctrl_c_during_a_finaliser_is_not_dropped(model, whole):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def callback(trace, draw):
        if len(trace) == 12:
            Interrupted()

    hook = sys.unraisablehook
    idata = fit(30, tune=5, callback=callback, model=model)
    np.testing.assert_array_equal(idata.posterior["a"].values[0], whole[:8])
    assert sys.unraisablehook is hook


def test_ctrl_c_before_the_first_draw_is_passed_on(model):
    with pytest.raises(KeyboardInterrupt):
        fit(30, tune=5, callback=after(0, KeyboardInterrupt)[0], model=model)


@pytest.mark.parametrize(("seconds", "draws"), [(1e6, 60), (0.0, 1)])
def test_ctrl_c_in_the_quick_check_gives_the_draws_of_a_moment(seconds, draws, monkeypatch):
    monkeypatch.setattr(running, "_HASTE_SECONDS", seconds)
    monkeypatch.setattr(gf.Marginal, "_measure", mock.Mock(side_effect=KeyboardInterrupt))
    X = np.linspace(0, 1, 40)[:, None]
    with pm.Model():
        gp = gf.Marginal(cov_func=pm.gp.cov.Matern32(1, ls=pm.LogNormal("ls", -1, 1)))
        gp.marginal_likelihood("y", X, np.sin(6 * X[:, 0]), sigma=0.3)
        idata = fit(30, exact=False)
    assert idata.posterior["ls"].size == draws
    assert idata.sample_stats.attrs["check_ok"] == 0


@pytest.mark.parametrize("stage", ["sampling", "conversion", "diagnostics"])
def test_a_failure_keeps_the_draws(stage, model, whole, monkeypatch):
    settings = {}
    if stage == "sampling":
        settings["callback"] = after(41, ZeroDivisionError)[0]
    elif stage == "conversion":
        settings["idata_kwargs"] = {"no_such_keyword": 1}
    else:
        monkeypatch.setattr(convergence, "mixing_of", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="finished draws are kept"):
        idata = fit(30, tune=5, model=model, **settings)
    expected = whole[:41] if stage == "sampling" else whole
    np.testing.assert_array_equal(idata.posterior["a"].values.reshape(-1, 2), expected)
    assert "Error" in idata.sample_stats.attrs["error"]


@pytest.fixture
def sticky(monkeypatch):
    """Let the exact sampler try only one move in six, once its pilot run is over."""
    chain = ExactSampler.chain

    def lazy(self, rng, tune, total):
        draws = chain(self, rng, 0, total)
        for index in range(total):
            draw = next(draws) if not index or rng.random() < 1 / 6 else draw  # noqa: F821
            yield draw

    monkeypatch.setattr(ExactSampler, "chain", lazy)


@pytest.mark.filterwarnings("error:The chains")
def test_a_chain_that_mixes_badly_runs_on(sticky, model):
    idata = fit(200, tune=0, model=model, var_names=["a"])
    attrs, a = idata.sample_stats.attrs, idata.posterior["a"].values
    assert a.shape == (2, 200, 2) and attrs["steps_a_draw"] > 2 and attrs["converged"] == 1
    assert min(az.ess(a[..., side]) for side in (0, 1)) > 100
    assert stats.kstest(a.ravel(), stats.gamma(3, scale=0.5).cdf).statistic < 0.1


def test_steps_in_one_parameter_keep_a_density_with_a_long_tail():
    mode, rng = PosteriorMode(np.zeros(3), np.eye(3) / 2, 0.0, True), np.random.default_rng(0)
    # Each parameter is the log of a gamma variable.
    starts = np.log(rng.gamma(0.7, size=(1500, 3)))
    ends = starts.copy()
    for theta in ends:
        for _ in range(24):
            moved, log_odds = proposals.step_in_one(theta, mode, rng)
            gain = np.sum(0.7 * (moved - theta) - np.exp(moved) + np.exp(theta))
            theta[:] = moved if -rng.exponential() < gain - log_odds else theta
    assert np.corrcoef(starts.ravel(), ends.ravel())[0, 1] < 0.5
    assert stats.kstest(ends.ravel(), stats.loggamma(0.7).cdf).pvalue > 0.01


def test_a_chain_that_has_spent_its_budget_says_so(sticky, model, monkeypatch):
    monkeypatch.setattr(result, "_BUDGET", 3)
    with pytest.warns(UserWarning, match="not mixed in a.*even with 2 steps"):
        assert fit(200, tune=0, model=model).sample_stats.attrs["converged"] == 0


def test_ctrl_c_in_a_longer_run_returns_the_first(sticky, model):
    idata = fit(200, tune=0, model=model, callback=after(410, KeyboardInterrupt)[0])
    assert idata.posterior["a"].shape == (2, 200, 2)
    assert idata.sample_stats.attrs["converged"] == 0
    assert idata.sample_stats.attrs["steps_a_draw"] == 1


def test_a_good_fit_shows_its_stages_and_gives_no_advice(model, capsys, caplog, recwarn, tmp_path):
    with caplog.at_level(logging.INFO, "pymc"):
        idata = fit(progressbar=True, exact=False, model=model)
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("Finding", "Learning", "Auditing", "1,000 of 1,000"))
    assert not [w for w in recwarn if w.category is UserWarning] and "recommend" not in caplog.text
    assert max(record.levelno for record in caplog.records) == logging.INFO
    idata.to_netcdf(tmp_path / "fit.nc")
    assert az.from_netcdf(tmp_path / "fit.nc").sample_stats.attrs["converged"] == 1


@pytest.mark.slow
def test_separated_groups_mix():
    effective, _, error = exactness.separated_groups(groups=62, rows=3)
    assert effective > 200 and abs(error) < 3


@pytest.mark.slow
def test_the_benchmark_of_interruptions_at_a_small_size():
    assert exactness.interruptions(count=4)[1:] == (0, True)
