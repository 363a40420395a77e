"""A saved model: the same answers from the file alone, which can run no code."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from formats import models
from support import QUICK, posterior

import pymc_gf as gf

STORED = Path(models.__file__).with_name("model_1.nc")


def logp(model):
    point = {name: value + 0.01 for name, value in model.pymc.initial_point().items()}
    return model.pymc.compile_logp(mode=QUICK)(point)


def test_the_first_format_gives_the_predictions_that_it_gave():
    model, idata = gf.Model.load(STORED)
    for name, expected in np.load(STORED.with_suffix(".npz")).items():
        found = logp(model) if name == "logp" else models.ANSWERS[name](model, idata)
        np.testing.assert_allclose(found, expected, rtol=1e-8, err_msg=name)


def test_a_new_process_gives_the_same_answers(tmp_path):
    model = models.build()
    model.save(idata := model.fit(**models.FIT), tmp_path / "fit.nc")
    script = (
        "import pickle, sys, pymc_gf as gf; model, idata = gf.Model.load('fit.nc');"
        "found = model.predict(idata, random_seed=1, progressbar=False);"
        "pickle.dump((repr(model), found), sys.stdout.buffer)"
    )
    text, found = pickle.loads(
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    )
    xr.testing.assert_identical(found, model.predict(idata, random_seed=1, progressbar=False))
    assert text == repr(model)
    again, draws = gf.Model.load(tmp_path / "fit.nc")
    assert logp(again) == logp(model)
    assert type(draws) is type(idata)
    xr.testing.assert_equal(draws.posterior, idata.posterior)
    with pytest.raises(FileExistsError, match="overwrite"):
        model.save(idata, tmp_path / "fit.nc")
    again.save(draws, tmp_path / "fit.nc", overwrite=True)
    assert [one.name for one in tmp_path.iterdir()] == ["fit.nc"]


def reloaded(model, folder):
    model.save(posterior(x=[0.0]), folder / "model.nc", overwrite=True)
    return gf.Model.load(folder / "model.nc")[0]


@pytest.mark.parametrize(
    "prior",
    [
        pm.HalfNormal.dist(3),
        pm.Exponential.dist(3),
        pm.Gamma.dist(3, 2),
        pm.InverseGamma.dist(1, 7),
        pm.HalfStudentT.dist(3, 2),
        pm.TruncatedNormal.dist(1, 2, lower=0),
        pm.Weibull.dist(2, 3),
        np.float32(2),
    ],
)
def test_a_prior_is_kept(prior, tmp_path):
    model = gf.Model("heat ~ depth", models.TABLE, priors={"sigma": prior})
    assert logp(reloaded(model, tmp_path)) == logp(model)


def test_a_geometry_a_coast_and_an_index_are_kept(tmp_path):
    table = models.TABLE.set_index(["soil", "day"], drop=False).assign(secret="not for the file")
    points = gpd.points_from_xy(table.X, table.Y, crs=32609)
    table = gpd.GeoDataFrame(table, geometry=points).rename_geometry("place")
    shore = gpd.GeoSeries([shapely.multipoints(points).convex_hull], crs=32609)
    mesh = gf.Mesh.from_polygon(shore, spacing=4, simplify=2)
    model = gf.Model("heat ~ field(place, mesh=mesh)", table)
    again = reloaded(model, tmp_path)
    assert logp(again) == logp(model)
    assert again.meshes["field(place)"].crs == mesh.crs
    pd.testing.assert_index_equal(again._spec.table.index, table.index, exact=False)
    assert b"secret" not in (tmp_path / "model.nc").read_bytes()


def double(x):
    return 2 * x


def test_what_would_need_code_is_refused_before_anything_is_written(tmp_path):
    mixed = pm.Mixture.dist([0.5, 0.5], pm.Normal.dist([0, 1]))
    extended = gf.Model("heat ~ depth", models.TABLE)
    with extended.pymc:
        pm.Potential("steep", -(extended.pymc["depth"] ** 2))
    for model in (
        extended,
        gf.Model("heat ~ double(depth)", models.TABLE),
        gf.Model("heat ~ depth", models.TABLE, priors={"depth": mixed}),
    ):
        with pytest.raises(ValueError, match="holds no code"):
            reloaded(model, tmp_path)
    assert not list(tmp_path.iterdir())


def edited(folder, **changes):
    (path := folder / "edited.nc").write_bytes(STORED.read_bytes())
    with h5netcdf.File(path, "a") as file:
        attrs = file["pymc_gf_model"].attrs
        attrs["description"] = json.dumps(json.loads(attrs["description"]) | changes)
    return path


@pytest.mark.parametrize(
    "term",
    [
        "open('{}', 'w')",
        "np.save('{}', depth)",
        "depth.to_csv('{}')",
        "s(depth, k=np.save('{}', 1))",
        "field(X, Y, mesh=eval('1'))",
        "log.__self__.save('{}', depth)",
        "double(depth)",
    ],
)
def test_a_formula_in_a_file_runs_no_code(term, tmp_path):
    path = edited(tmp_path, formula=["y ~ " + term.format(tmp_path / "made")])
    with pytest.raises(ValueError, match=r"unknown here|not defined"):
        gf.Model.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_other_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match="Upgrade"):
        gf.Model.load(edited(tmp_path, version=2))
    with pytest.raises(ValueError, match=r"not written by `Model\.save`"):
        gf.Model.load(STORED.with_name("trace_3.nc"))
    (tmp_path / "cut.nc").write_bytes(STORED.read_bytes()[:20_000])
    with pytest.raises(ValueError, match="damaged"):
        gf.Model.load(tmp_path / "cut.nc")
