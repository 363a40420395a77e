"""The code in the README and the manual, at a small size."""

import functools
import re
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from splines import near_circle

import pymc_gf as gf

ROOT = Path(__file__).parents[1]
DOCUMENTS = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = {
    str(page.relative_to(ROOT)): blocks
    for page in DOCUMENTS
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}
#: What a newcomer reads first.
FIRST = ("README.md", "docs/getting-started.md", "docs/models.md")


def given():
    """Return the data that the pages take for granted."""
    rng = np.random.default_rng(0)
    X, t = rng.random((80, 2)), rng.random(80)
    y = np.sin(5 * X[:, 0]) + rng.normal(0, 0.3, 80)
    tows = pd.DataFrame(
        {"X": X[:, 0], "Y": X[:, 1], "depth": t, "area": 0.5 + t, "catch": y.clip(0) * 20**t}
    )
    tows = tows.assign(year=np.arange(80) % 3, vessel=np.arange(80) % 5)
    return {
        "tows": tows,
        "grid": tows[["X", "Y", "depth", "area"]],
        "seen": np.round(2 + 2 * np.tanh(2 * y)),
        "species": rng.poisson(np.exp(np.outer([1, 0.5, -1, 0], y))),
        "az": az,
        "np": np,
        "pm": pm,
        "gf": gf,
        "X": X,
        "Xnew": rng.random((9, 2)),
        "y": y,
        "B": X,
        "Z": X - 0.5,
        "observer": np.arange(80) % 5,
        "team": np.arange(80) % 30,
        "height": t - 0.5,
        "people": np.full(80, 300),
        "cases": np.round(4 * np.exp(y)),
        "depth": t - 0.5,
        "counts": rng.poisson(np.exp(y)),
        "cov": pm.gp.cov.Matern12(2, ls=0.3),
        "t": t,
        "lon": 20 * X[:, 0],
        "lat": 20 * X[:, 1],
        "day": np.round(9 * t),
        "curve": near_circle,
        "centres": X[:5],
        "averages": y[:5],
        "samples": np.sin(rng.normal(0, 3, (20, 2)) @ X.T),
    }


def check_model(model, mode):
    """Check that a model has a density, and that its data's density depends on its variables."""
    point, density = model.initial_point(), model.compile_logp(mode=mode)
    assert np.isfinite(density(point))
    if model.observed_RVs:
        likelihood = model.compile_fn(
            model.observedlogp, inputs=model.value_vars, mode=mode, on_unused_input="ignore"
        )
        moved = {name: value + 0.3 for name, value in point.items()}
        assert likelihood(moved) != likelihood(point)


def check_results(results, model):
    """Check the traces and predictions that a block made."""
    for result in results:
        if isinstance(result, xr.Dataset) and "sd" in result:
            # Only a grid has masked cells.
            known = result["mean"].notnull() | ("x" not in result.dims)
            assert np.all((np.isfinite(result["mean"]) & (result["sd"] > 0)) | ~known)
            # The prior's mean is the same everywhere, so the data must have moved it.
            assert not result["mean"].ndim or result["mean"].max() - result["mean"].min() > 0.05
        elif isinstance(result, xr.DataTree) and "folds" in result:
            assert np.all(result["folds"]["score"] < 0)
        elif type(result).__name__ in ("DataTree", "InferenceData"):
            # A page may add a `conditional` after its fit.
            for variable in (v for v in model.free_RVs if v.owner.op.name != "conditional_field"):
                draws = result.posterior[variable.name].values
                assert np.isfinite(draws).all()
                assert np.ptp(draws, axis=1).min() > 0, f"{variable.name} never moved"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=() if page in FIRST else pytest.mark.slow) for page in PAGES]
)
def test_the_code_runs_and_its_models_have_a_density(page, short_chains, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gf, "predict", functools.partial(gf.predict, draws=30))
    names, models, enter = given(), [], pm.Model.__enter__
    monkeypatch.setattr(pm.Model, "__enter__", lambda model: models.append(model) or enter(model))
    for block in PAGES[page]:
        code, before = re.sub(r"\b[25]000\b", "80", block), dict(names)
        models.clear()
        if "pm.Model" in block or "gf.Model" in block:
            exec(code, names)
        else:
            with pm.Model(coords={"site": range(80)}):
                free = ("level", "ls", "eta", "sigma", "ls_space", "ls_time")
                names.update({name: pm.LogNormal(name) for name in free})
                exec(code, names)
        made = [value for name, value in names.items() if value is not before.get(name)]
        assert models[0].free_RVs
        check_model(models[0], short_chains)
        check_results(made, models[0])
    plt.close("all")


def table_faults(text):
    """Yield the lines of Markdown tables that lack the rule or the header's number of cells."""
    for table in re.findall(r"(?:^ *\|.*\n?)+", re.sub(r"```.*?```", "", text, flags=re.S), re.M):
        header, *rows = (line.strip() for line in table.splitlines())
        if len(rows) < 2 or not re.fullmatch(r"(\| *:?-+:? *)+\|", rows[0]):
            yield header
        width = len(re.findall(r"(?<!\\)\|", header))
        for row in rows:
            if len(re.findall(r"(?<!\\)\|", row)) != width or not row.endswith("|"):
                yield row


@pytest.mark.parametrize("page", DOCUMENTS, ids=lambda page: page.name)
def test_tables_are_whole(page):
    assert not list(table_faults(page.read_text("utf-8")))


def test_a_broken_table_is_noticed():
    table = "| a | b |\n| --- | --- |\n| 1 | x \\| y |\n"
    assert not list(table_faults(table))
    assert list(table_faults(table + "| 1 | 2 | 3 |\n")) == ["| 1 | 2 | 3 |"]
    assert list(table_faults(table + "\n| 3 | 4 |\n")) == ["| 3 | 4 |"]


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    paths = re.findall(r"`(_\w+/[\w/.]+|tests/[\w/.]+)`", text)
    assert "_fit/choice.py" in paths
    assert not [p for p in paths if not ((ROOT / "pymc_gf" / p).exists() or (ROOT / p).exists())]


def test_the_glossary_is_short():
    glossary = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Glossary")[1]
    cells = re.findall(r"^\| ([^|]+) \|", glossary, re.M)[2:]
    assert 0 < sum(len(re.split("[,;]", cell)) for cell in cells) <= 30
