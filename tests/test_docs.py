"""The code in the README and the manual, at a small size."""

import re
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from splines import near_circle

import pymc_gf as gf

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}


def given():
    """Return the data that the pages take for granted."""
    rng = np.random.default_rng(0)
    X, t = rng.random((80, 2)), rng.random(80)
    y = np.sin(5 * X[:, 0]) + rng.normal(0, 0.3, 80)
    return {
        "az": az,
        "np": np,
        "pm": pm,
        "gf": gf,
        "X": X,
        "Xnew": rng.random((9, 2)),
        "y": y,
        "B": X,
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


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_runs_and_its_models_have_a_density(page, short_chains):
    names = given()
    for block in PAGES[page]:
        code = re.sub(r"\b[25]000\b", "80", block)
        if "pm.Model" in block:
            exec(code, names)
            continue
        with pm.Model(coords={"site": range(80)}) as model:
            free = ("level", "ls", "eta", "sigma", "ls_space", "ls_time")
            names.update({name: pm.LogNormal(name) for name in free})
            exec(code, names)
        assert np.isfinite(model.compile_logp(mode=short_chains)(model.initial_point()))
    plt.close("all")
