"""`gf.Aggregation`, against areas that are known in closed form."""

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr
from support import QUICK

import pymc_gf as gf

AXES = {"y": np.arange(4) + 0.5, "x": np.arange(6) + 0.5}
PEOPLE = xr.DataArray(np.arange(24.0).reshape(4, 6) + 1, AXES)
BOX, TRIANGLE = [[0.5, 0], [2, 0], [2, 1], [0.5, 1]], [[2, 1], [4, 1], [4, 3]]


@pytest.mark.parametrize("people", [PEOPLE, PEOPLE[::-1], PEOPLE.T], ids=["plain", "flipped", "xy"])
def test_a_cut_cell_counts_by_its_area_in_any_layout(people):
    A = gf.Aggregation([BOX, TRIANGLE], people)
    rate = gf.grid_cells(A.cells)["x"].to_numpy()
    true = [1 * 0.5 / 2 + 2 * 1.5, 9 * 2.5 / 2 + 10 * 3.5 + 16 * 3.5 / 2]
    assert A.matrix.shape == (2, 5)
    np.testing.assert_allclose(A @ rate, true)
    np.testing.assert_allclose((A @ pt.as_tensor(rate)).eval(mode=QUICK), true)


def test_a_masked_cell_holds_nobody():
    assert gf.Aggregation([BOX], PEOPLE.where(PEOPLE != 2)).matrix.toarray().tolist() == [[0.5]]


@pytest.mark.parametrize(
    ("polygons", "people", "message"),
    [
        ([BOX], PEOPLE.where(PEOPLE != 3, -9999), "holds -9999"),
        ([TRIANGLE, BOX], PEOPLE.where(PEOPLE > 2), r"polygons\[1\]` covers only masked"),
        ([np.add(BOX, [5, 0])], PEOPLE, "67% of"),
        ([BOX], PEOPLE.values, "one raster"),
    ],
)
def test_bad_input_is_named(polygons, people, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.Aggregation(polygons, people)
