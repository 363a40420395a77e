"""Tables as people have them give the model of a clean one, or an error that names the cause."""

import io
import sys

import formula_data
import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import QUICK

import pymc_gf as gf
from pymc_gf._formula import parsing
from pymc_gf._formula.terms.times import Steps

TABLE = formula_data.of_family("tweedie", 80)[1]
FORMULA = (
    "y ~ C(year) + soil + s(depth, k=6) + (heat | vessel) + offset(log(area))"
    " + field(X, Y, time=year, across='ar1')"
)


def logp(table, formula=FORMULA, family="tweedie"):
    model, rng = gf.Model(formula, table, family=family).pymc, np.random.default_rng(0)
    point = model.initial_point()
    point = {key: point[key] + rng.normal(0, 0.01, point[key].shape) for key in sorted(point)}
    return model.compile_logp(mode=QUICK)(point)


@pytest.fixture(scope="module")
def clean():
    return logp(TABLE)


def from_a_spreadsheet(table):
    text = table.to_csv(index=False).replace(",", ", ") + ("," * (table.shape[1] - 1) + "\n") * 2
    return pd.read_csv(io.StringIO(text))


MESSY = {
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "all text": lambda table: table.astype(str),
    "floats as text": lambda table: table.assign(vessel=table.vessel.astype(float).astype(str)),
    "categories": lambda table: table.assign(
        soil=pd.Categorical(table.soil, ["chalk", "clay", "loam", "sand"]),
        year=table.year.astype("category"),
    ),
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object),
    "dates": lambda table: table.assign(year=pd.to_datetime(table.year.astype(str) + "-06-30")),
    "dates as text": lambda table: table.assign(year=table.year.astype(str) + "-06-30"),
    "periods": lambda table: table.assign(year=pd.PeriodIndex(table.year.astype(str), freq="Y")),
    "one index for all": lambda table: table.set_axis([7] * len(table)),
    "spaces and blank rows": from_a_spreadsheet,
    "unused gaps": lambda table: table.assign(notes=None),
    "a dictionary": lambda table: table.to_dict("list"),
}


@pytest.mark.parametrize("change", MESSY.values(), ids=MESSY)
def test_a_messy_table_gives_the_same_model(change, clean):
    table = change(TABLE)
    # Text that looks like measurements needs a function of numbers to say that it is.
    table = table.assign(heat=TABLE.heat) if change is MESSY["all text"] else table
    before = pd.DataFrame(table).copy()
    assert logp(table) == pytest.approx(clean, rel=1e-9)
    pd.testing.assert_frame_equal(pd.DataFrame(table), before)


def test_the_density_changes_with_units_only_by_their_jacobian():
    formula = (
        "y ~ depth + s(heat, k=6) + (0 + depth | soil) + offset(log(area)) + field(X, Y, by=depth)"
    )
    other = TABLE.assign(
        X=1e3 * TABLE.X + 5e5, Y=1e3 * TABLE.Y, y=1e3 * TABLE.y, area=1e6 * TABLE.area
    )
    other = other.assign(depth=100 * TABLE.depth, heat=1.8 * TABLE.heat + 32)
    first, second = (gf.Model(formula, one, family="tweedie").pymc for one in (TABLE, other))
    rng, gaps = np.random.default_rng(0), []
    densities = [one.compile_logp(mode=QUICK) for one in (first, second)]
    for _ in range(3):
        at = {k: v + rng.normal(0, 0.003, v.shape) for k, v in first.initial_point().items()}
        new = at | {name: at[name] / 100 for name in ("depth", "0 + depth|soil")}
        new |= {name: at[name] - np.log(100) for name in at if "depth" in name and "_sd" in name}
        new |= {
            "s(heat)_slope": at["s(heat)_slope"] / 1.8,
            "Intercept": at["Intercept"] - np.log(1e3),
        }
        p = 1 + 1 / (1 + np.exp(-at["p_interval__"]))
        new["range_log__"] = at["range_log__"] + np.log(1e3)
        new["phi_log__"] = at["phi_log__"] + (2 - p) * np.log(1e3)
        gaps.append(densities[0](at) - densities[1](new))
    jacobian = np.count_nonzero(TABLE.y) * np.log(1e3) - 4 * np.log(100) - np.log(1.8)
    np.testing.assert_allclose(gaps, jacobian, atol=1e-6)


def test_rows_with_no_response_are_not_fitted():
    formula, longer = (
        "y ~ soil + s(depth) + (1 | vessel)",
        pd.concat([TABLE[:5].assign(y=np.nan, vessel=99), TABLE]),
    )
    assert logp(longer, formula) == logp(TABLE, formula)
    assert logp(longer, "y > 0 ~ heat", "bernoulli") == logp(
        TABLE.assign(z=TABLE.y > 0), "z ~ heat", "bernoulli"
    )
    assert "80 rows and 5 with no response" in repr(gf.Model(formula, longer))


def test_labels_stay_as_they_are_written():
    table = TABLE.assign(code=np.resize(["007", "7", "NA", "1.10", "1.1", "$a$"], 80))
    coords = gf.Model("y ~ (1 | code)", table).pymc.coords
    assert set(coords["1|code_dim"]) == set(table.code)


@pytest.mark.parametrize(
    ("times", "step", "expected"),
    [
        ([2004, 2006, 2010], None, [0, 2, 6]),
        ([2004, 2006, 2010], 2, [0, 1, 3]),
        ([2000.0, 2000.08, 2000.17, 2003.25], None, [0, 1, 2, 39]),
        ([86400, 3 * 86400, 4 * 86400], None, [0, 2, 3]),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-06-30"]), None, [0, 1, 5]),
        (pd.to_datetime(["2020-01-06", "2020-01-13", "2020-03-30"]), None, [0, 1, 12]),
        (pd.to_datetime(["2020-07-01", "2022-07-01"]), None, [0, 2]),
        (
            pd.to_datetime(["2020-01-01 06:00", "2020-01-01 07:00", "2020-01-02 06:00"]),
            None,
            [0, 1, 24],
        ),
    ],
)
def test_time_counts_in_its_natural_steps(times, step, expected):
    column = pd.Series(times, name="when")
    assert list(Steps(column, step).index(column)) == expected


def test_the_sign_of_rho_is_fixed_if_all_gaps_are_even():
    table = TABLE[TABLE.year % 2 == 0]
    assert "Uniform(lower=0," in repr(gf.Model("y ~ field(X, Y, time=year, across='ar1')", table))


def test_a_formula_reaches_the_callers_own_names():
    cut = 100  # noqa: F841

    def bend(depth, at):
        return np.maximum(depth - at, 0)

    assert logp(TABLE, "y ~ maximum(depth - 100, 0)") == logp(
        TABLE.assign(m=bend(TABLE.depth, 100)), "y ~ m"
    )
    model = gf.Model("y ~ 0 + bend(depth, cut)", TABLE).pymc
    mean = model["y"].owner.inputs[2].eval({model["bend(depth, cut)"]: 1.0}, mode=QUICK)
    np.testing.assert_allclose(mean, bend(TABLE.depth, 100))


def centred(column):
    return column - column.mean()


def with_value(name, value, row=3):
    return TABLE.assign(**{name: TABLE[name].astype(object).where(TABLE.index != row, value)})


DEGREES = gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(TABLE.X / 9, TABLE.Y / 9), crs=4326)
FLAT, GLOBAL_ARRAY = gf.Mesh.rectangle([0, 0], [100, 100], 30), np.arange(80.0)


@pytest.mark.parametrize(
    ("formula", "table", "settings", "message"),
    [
        ("y ~ deph", TABLE, {}, "no column 'deph'.*Did you mean 'depth'"),
        ("y ~ s(log(deph))", TABLE, {}, "no column 'deph'"),
        ("y ~ field(X, Y, time=yr)", TABLE, {}, "no column 'yr'"),
        ("catch ~ heat", TABLE, {}, "no column 'catch'"),
        ("y ~ log(GLOBAL_ARRAY)", TABLE, {}, "no column 'GLOBAL_ARRAY'"),
        (
            "y ~ log(depth)",
            with_value("depth", np.nan),
            {},
            "`depth` is missing in 1 of 80 rows, first in row 3",
        ),
        ("y ~ (1 | soil)", with_value("soil", " "), {}, "`soil` is missing"),
        ("y ~ depth", with_value("depth", "n/a"), {}, "`depth` holds text such as 'n/a'"),
        (
            "y ~ depth",
            TABLE.assign(depth="1,5").assign(depth=lambda t: t.depth + t.vessel.astype(str)),
            {},
            "looks like numbers",
        ),
        ("y ~ s(depth)", with_value("depth", "<5"), {}, "neither a number nor a date.*'<5'"),
        ("y ~ depth", with_value("depth", np.inf), {}, "`depth` is not finite"),
        ("y ~ offset(log(area))", with_value("area", 0), {}, r"`log\(area\)` is not finite"),
        (
            "y ~ soil",
            pd.concat([TABLE, TABLE[:1].assign(y=None, soil="peat")]),
            {},
            "`soil` has a level.*'peat'",
        ),
        ("y ~ heat", pd.concat([TABLE, TABLE.heat], axis=1), {}, "several columns named 'heat'"),
        ("y ~ trials", TABLE, {}, "`trials` is the same in every"),
        ("y ~ C(trials)", TABLE, {}, "0 columns"),
        ("y ~ C(depth):C(heat)", TABLE, {}, "6400 columns"),
        ("y ~ C(soil, reference='peat')", TABLE, {}, "no level 'peat'"),
        ("y ~ poly(heat, 1000000000)", TABLE, {}, "at most 500"),
        ("y ~ sigma", TABLE.assign(sigma=TABLE.heat), {}, "name 'sigma' twice"),
        ("y ~ centred(heat)", TABLE, {}, "depends on the others"),
        ("y ~ heat depth", TABLE, {}, "before `depth`"),
        ("y ~ heat | soil", TABLE, {}, r"before `\|`"),
        ("y ~ (heat || soil)", TABLE, {}, "cannot be read"),
        ("y ~ `heat", TABLE, {}, "backquote"),
        ("y ~ heat + 2", TABLE, {}, "a number"),
        ("y ~ heat:s(depth)", TABLE, {}, "terms of their own"),
        ("y ~ log(depth, heat)", TABLE, {}, "cannot be computed"),
        ("heat", TABLE, {}, "one response"),
        ("y ~ s(depth, bs='cc')", TABLE, {}, "k, period, by"),
        ("y ~ s(trials)", TABLE, {}, "three distinct"),
        ("y ~ field(X, Y, across='ar1')", TABLE, {}, "`across` needs `time`"),
        ("y ~ field(X, Y, time=year, across=ar1)", TABLE, {}, "in quotes"),
        ("y ~ field(X, Y, time=heat, across='rw')", TABLE, {}, "`heat` is not among"),
        ("y ~ field(X, Y, time=year, by=soil)", TABLE, {}, "both a time and a factor"),
        ("y ~ field(X, Y, mesh=FLAT, method=gf.Dense())", TABLE, {}, "Keep one"),
        ("y ~ field(geometry, mesh=FLAT)", DEGREES, {}, "degrees and a flat mesh"),
        ("y ~ heat", TABLE, {"family": "poisson"}, "`y` is not a count"),
        ("y ~ heat", TABLE, {"family": "gamma"}, "`y` is not positive"),
        ("soil ~ heat", TABLE, {"family": "bernoulli"}, "`soil` is neither a number"),
        ("vessel ~ heat", TABLE, {"family": "binomial"}, r"prop\(y, trials\)"),
        ("area ~ heat", TABLE, {"family": "delta_gamma"}, "no zeros"),
        ("trials ~ heat", TABLE, {}, "nothing to fit"),
        ("y ~ heat", TABLE, {"family": "weibull"}, "one of gaussian"),
        ("y ~ heat", TABLE, {"link": "logit"}, "identity or log"),
        ("y ~ heat", TABLE, {"priors": {"haet": 1.0}}, "'haet'.*It has 'heat'"),
        ("y ~ heat", TABLE, {"priors": {"sigma": pm.Normal.dist()}}, "between 0 and inf"),
        ("y ~ heat", TABLE, {"priors": {"heat": "Normal"}}, "continuous distribution"),
        ("y ~ heat", TABLE[:0], {}, "no rows"),
    ],
)
def test_bad_input_is_refused_by_name(formula, table, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.Model(formula, table, **settings)


def test_without_the_extra_the_error_names_it(monkeypatch):
    parsing.library.cache_clear()
    monkeypatch.setitem(sys.modules, "formulae", None)
    with pytest.raises(ImportError, match="`formula` extra"):
        gf.Model("y ~ heat", TABLE)


def test_an_enclosing_model_is_left_alone():
    with pm.Model() as outer:
        assert "heat" in gf.Model("y ~ heat", TABLE).pymc.named_vars
    assert not outer.named_vars
