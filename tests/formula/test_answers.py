"""Maps, totals and curves, against sums over the draws in NumPy."""

import formula_data
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import pymc_gf as gf

ALL = {"draws": None, "progressbar": False, "random_seed": 0}
FIT = {"draws": 40, "cores": 1, "progressbar": False, "random_seed": 0}
TOWS = formula_data.of_family("poisson", 300)[1]
TOWS.loc[:4, "y"] = np.nan
YEARS = [2010, 2011, 2012, 2014, 2015, 2016]
GRID = pd.DataFrame(
    {
        "X": np.repeat([20.0, 50, 80], 3),
        "Y": np.tile([25.0, 50, 75], 3),
        "heat": np.linspace(-1, 1, 9),
    },
    index=list("abcdefghi"),
).assign(soil=np.resize(["sand", "clay"], 9), cell=np.arange(1.0, 10))
YEARLY = "field(X, Y, time=year)"


def build(table):
    formula = "y ~ heat * soil + (1 | vessel) + offset(log(area))"
    formula += " + field(X, Y, time=year, across='ar1')"
    return gf.Model(formula, table, family="poisson", priors={"range": 60.0})


@pytest.fixture(scope="module")
def fitted():
    return (model := build(TOWS)), model.fit(**FIT)


def draws_of(idata, name):
    found = idata.posterior[name].values
    return found.reshape(-1, *found.shape[2:])


def fixed_part(idata, table):
    soil = np.array([table.soil == "loam", table.soil == "sand"])
    level = draws_of(idata, "Intercept")[:, None] + draws_of(idata, "soil") @ soil
    slope = draws_of(idata, "heat")[:, None] + draws_of(idata, "heat:soil") @ soil
    return level + slope * table.heat.to_numpy()


@pytest.fixture(scope="module")
def density(fitted):
    """By draw, year and cell."""
    model, idata = fitted
    weights = model.meshes[YEARLY].interpolation(GRID[["X", "Y"]]).toarray()
    return np.exp(
        fixed_part(idata, GRID)[:, None] + draws_of(idata, f"{YEARLY}_vertices_") @ weights.T
    )


def require_summary(found, draws):
    np.testing.assert_allclose(found["mean"], draws.mean(axis=0), rtol=1e-9)
    np.testing.assert_allclose(found["sd"], draws.std(axis=0), rtol=1e-6)


def test_a_grid_without_years_is_mapped_for_each(fitted, density):
    model, idata = fitted
    names = set(model.pymc.named_vars)
    require_summary(found := model.predict(idata, GRID, **ALL), density)
    assert found["mean"].dims == ("year", "row")
    assert (list(found["year"]), list(found["row"])) == (YEARS, list(GRID.index))
    assert found.attrs["left_out"] == "offset(log(area)), 1|vessel"
    assert set(model.pymc.named_vars) == names


def test_a_table_that_was_sorted_since_gives_the_same_map(fitted, density):
    require_summary(build(TOWS.sort_values("X")).predict(fitted[1], GRID, **ALL), density)


def test_the_models_own_rows_have_their_groups_and_offsets(fitted):
    model, idata = fitted
    rows = TOWS[5:]
    eta = (
        fixed_part(idata, rows)
        + draws_of(idata, YEARLY)
        + draws_of(idata, "1|vessel")[:, rows.vessel]
    )
    found = model.predict(idata, **ALL)
    require_summary(found.isel(row=slice(5, None)), rows.area.to_numpy() * np.exp(eta))
    assert np.all(found["mean"][:5] > 0)


def test_labels_of_another_type_are_the_same_labels(fitted):
    model, idata = fitted
    rows = TOWS[:20].assign(year=TOWS.year.astype(str), vessel=TOWS.vessel.astype(float))
    np.testing.assert_allclose(
        *(model.predict(idata, one, **ALL)["mean"] for one in (rows, TOWS[:20]))
    )


def test_a_new_label_is_one_new_group(fitted):
    model, idata = fitted
    boats, settings = pd.DataFrame({"vessel": ["new", "new", "other"]}), ALL | {"draws": 4000}
    found = model.total(idata, boats, terms="1|vessel", scale="link", **settings)
    variance = np.mean(draws_of(idata, "1|vessel_sd") ** 2)
    assert found["sd"] ** 2 == pytest.approx((2**2 + 1) * variance, rel=0.15)


def test_a_forecast_decays_by_rho(fitted):
    model, idata = fitted
    only = {"terms": YEARLY, "scale": "link", **ALL, "draws": 2000}
    found = model.predict(idata, GRID, by={"year": [2016, 2018]}, **only)
    weights = model.meshes[YEARLY].interpolation(GRID[["X", "Y"]]).toarray()
    last = draws_of(idata, f"{YEARLY}_vertices_")[:, -1] @ weights.T
    expected = np.mean(draws_of(idata, f"{YEARLY}_rho")[:, None] ** 2 * last, axis=0)
    assert np.all(abs(found["mean"][1] - expected) < 4 * found["sd"][1] / np.sqrt(2000))


def test_totals_and_means(fitted, density):
    model, idata = fitted
    total = model.total(idata, GRID, weights="cell", by="year", **ALL)
    require_summary(total, draws := density @ GRID.cell.to_numpy())
    np.testing.assert_allclose(total["quantiles"].sel(quantile=0.5), np.median(draws, axis=0))
    shares = pd.get_dummies(GRID.soil).mul(GRID.cell, axis=0).to_numpy()
    found = model.total(idata, GRID, GRID.cell, ["year", "soil"], mean=True, **ALL)
    require_summary(found, density @ (shares / shares.sum(axis=0)))
    assert list(found["soil"]) == ["clay", "sand"]
    long = GRID.merge(pd.DataFrame({"year": YEARS[::-1]}), how="cross")
    xr.testing.assert_allclose(model.total(idata, long, "cell", "year", **ALL), total)


def test_an_area_counts_once(fitted, density):
    (model, idata), grid = fitted, GRID.assign(area=GRID.cell)
    for weights, power in (("area", 1), (None, 1), (np.ones(9), 1), (GRID.cell**2, 3)):
        require_summary(
            model.total(idata, grid, weights, **ALL), density @ GRID.cell.to_numpy() ** power
        )


def test_the_centre_of_gravity(fitted, density):
    (model, idata), amounts = fitted, density * GRID.cell.to_numpy()
    for of, names in ((None, ["X", "Y"]), ("heat", ["heat"])):
        found = model.centre_of_gravity(idata, GRID, "cell", of=of, **ALL)
        require_summary(
            found, amounts @ GRID[names].to_numpy() / amounts.sum(axis=2, keepdims=True)
        )
        assert list(found["coordinate"]) == names


def test_an_effect_has_a_curve_for_each_level_that_it_interacts_with(fitted):
    model, idata = fitted
    found = model.effect(idata, "heat", **ALL)
    np.testing.assert_allclose(found["heat"][[0, -1]], TOWS.heat[5:].agg(["min", "max"]))
    rows = found["mean"].to_dataframe().reset_index()
    level = draws_of(idata, YEARLY).mean(axis=1, keepdims=True)
    require_summary(found, np.exp(level + fixed_part(idata, rows)).reshape(-1, 3, 100))
    at_median = rows[::100].assign(heat=TOWS.heat[5:].median())
    require_summary(
        model.effect(idata, "soil", scale="link", **ALL), level + fixed_part(idata, at_median)
    )


def test_every_answer_can_be_drawn(fitted):
    model, idata = fitted
    maps = gf.plot.field(model.predict(idata, GRID, **ALL)["mean"])
    assert [axis.get_title() for axis in maps.axes] == [f"mean, {year}" for year in YEARS]
    assert (maps.axes[-1].get_xlabel(), maps.axes[0].get_ylabel()) == ("X", "Y")
    assert len(gf.plot.field(model.predict(idata, **ALL)["mean"]).axes) == len(YEARS)
    [line, *_] = gf.plot.field(total := model.total(idata, GRID, **ALL)).axes[0].lines
    np.testing.assert_array_equal(line.get_xydata().T, [YEARS, total["mean"]])
    [axis] = gf.plot.field(levels := model.effect(idata, "soil", **ALL)).axes
    assert [one.get_text() for one in axis.get_xticklabels()] == ["clay", "loam", "sand"]
    np.testing.assert_allclose(
        np.array(axis.collections[0].get_segments())[..., 1].T, levels["quantiles"][[0, -1]]
    )
    centre = model.centre_of_gravity(idata, GRID, **ALL).sel(coordinate="Y")
    assert gf.plot.field(centre).axes[0].get_xlabel() == "year"
    plt.close("all")


def test_a_raster_gives_a_raster(fitted):
    model, idata = fitted
    raster = (
        GRID.assign(heat=GRID.heat.where(GRID.cell != 2))
        .set_index(["Y", "X"])[["heat", "cell"]]
        .to_xarray()
    )
    found = model.predict(idata, raster, by="soil", **ALL)["mean"]
    expected = (
        model.predict(idata, GRID.assign(soil="sand"), **ALL)["mean"].values.reshape(6, 3, 3).mT
    )
    expected[:, 1, 0] = np.nan
    np.testing.assert_allclose(found.sel(soil="sand").transpose("year", "Y", "X"), expected)
    total = model.total(idata, raster, raster["cell"], by="soil", **ALL)["mean"].sel(soil="sand")
    np.testing.assert_allclose(total, np.nansum(expected * raster["cell"].values, axis=(1, 2)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, i: m.predict(i, GRID.drop(columns="heat")), "needs the column 'heat'"),
        (lambda m, i: m.predict(i, GRID.assign(heat=np.nan)), "`heat` is missing.*row a"),
        (lambda m, i: m.predict(i, GRID.assign(soil="peat")), "`soil` has a level.*'peat'"),
        (lambda m, i: m.predict(i, GRID.assign(heat="warm")), "`heat` is neither a number"),
        (lambda m, i: m.predict(i, GRID.assign(year=2009)), "before the model's first time"),
        (lambda m, i: m.predict(i, GRID.assign(year=2010.5)), "steps of 1"),
        (lambda m, i: m.predict(i, GRID.assign(X=1e4)), "off the mesh"),
        (lambda m, i: m.predict(i, GRID, by={"soil": "clay"}), "Both `by` and `data`"),
        (lambda m, i: m.predict(i, GRID, terms="field"), "no term 'field'"),
        (lambda m, i: m.predict(i, GRID, part="presence"), "Only a delta family"),
        (lambda m, i: m.total(i, GRID, "size"), "no column 'size'"),
        (lambda m, i: m.total(i, GRID, GRID.cell[::-1]), "another index"),
        (lambda m, i: m.total(i, GRID, np.nan), "missing or infinite"),
        (lambda m, i: m.total(i, GRID, by="region"), "`by` names 'region'"),
        (lambda m, i: m.effect(i, "depth"), "no term 'depth'"),
        (lambda m, i: gf.Model("y ~ heat", TOWS).predict(i, GRID), "the terms .*heat:soil"),
        (lambda m, i: build(TOWS.assign(heat=2 * TOWS.heat)).predict(i, GRID), "another table"),
    ],
)
def test_bad_questions_are_refused_by_name(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(*fitted)


@pytest.mark.parametrize("link", ["log", "poisson"])
def test_the_parts_of_a_delta_model(link):
    table = formula_data.of_family("delta_gamma", 200)[1]
    model = gf.Model(("y ~ heat", "y ~ 1"), table, family="delta_gamma", link=link)
    idata = model.fit(**FIT)
    first = draws_of(idata, "presence::Intercept")[:, None] + np.outer(
        draws_of(idata, "presence::heat"), GRID.heat
    )
    amount = np.exp(draws_of(idata, "amount::Intercept"))[:, None] + 0 * first
    chance = special.expit(first) if link == "log" else 1 - np.exp(-np.exp(first))
    amount = amount if link == "log" else amount * np.exp(first) / chance
    for part, expected in (("presence", chance), ("amount", amount), (None, chance * amount)):
        require_summary(model.predict(idata, GRID, part=part, **ALL), expected)


def test_a_smooth_of_dates_goes_straight_on_beyond_its_data():
    table = TOWS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(TOWS.depth.round(), "D"))
    model = gf.Model("heat ~ s(day)", table.assign(heat=np.sin(table.depth / 40) + table.heat / 9))
    curve = model.effect(idata := model.fit(**FIT), "s(day)", **ALL)
    days = (curve["day"] - np.datetime64("2020-01-01")) / np.timedelta64(1, "D")
    assert abs(curve["mean"] - np.sin(days / 40)).max() < 0.1
    later = model.effect(idata, "day", pd.date_range("2021-01-01", periods=3, freq="50D"), **ALL)
    assert np.diff(later["mean"], 2) == pytest.approx(0, abs=1e-9)
    assert gf.plot.field(curve).axes[0].lines[0].get_xdata().dtype.kind == "M"
    plt.close("all")


def test_degrees_go_on_the_globe_across_the_date_line():
    lon, lat = (175 + TOWS.X / 10 + 180) % 360 - 180, 55 + TOWS.Y / 20
    places = gpd.GeoDataFrame(
        TOWS.assign(lon=lon, lat=lat), geometry=gpd.points_from_xy(lon, lat), crs=4326
    )
    one, other = (
        gf.Model(f"y ~ field({axes})", places, family="poisson", priors={"range": 400})
        for axes in ("geometry", "lat, lon")
    )
    [mesh], [same] = one.meshes.values(), other.meshes.values()
    np.testing.assert_allclose(np.linalg.norm(mesh.vertices, axis=1), 6371)
    np.testing.assert_array_equal(mesh.vertices, same.vertices)
    found = one.predict(idata := one.fit(**FIT), places[5:], **ALL)
    require_summary(
        found, np.exp(draws_of(idata, "Intercept")[:, None] + draws_of(idata, "field(geometry)"))
    )
    assert list(found["geometry"].values) == list(places.geometry[5:])
    east, north = one.centre_of_gravity(idata, **ALL)["mean"].values
    assert (east % 360, north) == pytest.approx((180, 57.5), abs=0.6)
    with pytest.raises(ValueError, match="Convert it"):
        one.predict(idata, places.to_crs(3832))
