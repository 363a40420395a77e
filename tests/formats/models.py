"""The model behind the saved formula here, and the script that makes it.

With a release of pymc_gf installed, ``python models.py 1`` writes ``model_1.nc``, and what this
release answers from it as ``model_1.npz``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile.mode import Mode

import pymc_gf as gf

ROWS = np.arange(48)
TABLE = pd.DataFrame(
    100 * (ROWS[:, None] * [0.7549, 0.5698, 0.618] % 1), columns=["X", "Y", "depth"]
)
TABLE = TABLE.assign(
    heat=np.cos(ROWS**2),
    soil=np.resize(["sand", "clay", "loam"], 48),
    day=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * (ROWS // 24), "D"),
    y=np.where(
        ROWS == 0, np.nan, np.round(4 * np.exp(np.sin(TABLE.X / 30) + np.cos(TABLE.depth / 20)))
    ),
)
FIT = {"draws": 4, "chains": 1, "random_seed": 1, "progressbar": False, "check": False}
ALL = {"draws": None, "progressbar": False}
ANSWERS = {
    "rows": lambda model, idata: model.predict(idata, **ALL)["mean"].values,
    "curve": lambda model, idata: model.effect(idata, "depth", [-20, 40, 130], **ALL)["sd"].values,
}


def build():
    period = 2.5  # noqa: F841
    return gf.Model(
        "y ~ s(depth, k=5) + s(heat, k=4, period=period) + scale(Y) + C(day) + (heat | soil)"
        " + field(X, Y, time=day, across='rw')",
        TABLE,
        family="negative_binomial",
        priors={"alpha": pm.Gamma.dist(20, 2), "range": 70.0},
    )


if __name__ == "__main__":
    model, path = build(), Path(__file__).with_name(f"model_{sys.argv[1]}")
    model.save(idata := model.fit(**FIT), path.with_suffix(".nc"))
    point = {name: value + 0.01 for name, value in model.pymc.initial_point().items()}
    logp = model.pymc.compile_logp(mode=Mode("py", "fast_compile"))(point)
    answers = {name: answer(model, idata) for name, answer in ANSWERS.items()}
    np.savez(path.with_suffix(".npz"), logp=logp, **answers)
