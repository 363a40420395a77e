"""Damaged estimate files, and sizes that cannot be met."""

import io
import zipfile

import numpy as np
import pytest

import pymc_gf as gf

RNG = np.random.default_rng(3)
X, RUNS = RNG.random((150, 1)), RNG.normal(size=(6, 150))


@pytest.fixture(scope="module", params=["h2", "wavelet", "repaired"])
def saved(request, tmp_path_factory):
    if request.param == "wavelet":
        estimator = gf.estimate.WaveletEstimator(gf.wavelets.Samplets(X, 2))
    else:
        estimator = gf.estimate.H2Estimator(X, leaf_size=20)
    estimate, path = estimator.add(RUNS).estimate(), tmp_path_factory.mktemp("saved") / "e.npz"
    (estimate.repair(3) if request.param == "repaired" else estimate).save(path)
    return path


def damaged_forms(array):
    yield array[None]
    yield array.astype(complex)
    if array.size:
        first = np.arange(array.size).reshape(array.shape) == 0
        wrong = (np.nan, np.inf) if array.dtype.kind == "f" else (-1, 10**6, 0.5)
        yield from (np.where(first, value, array) for value in wrong)
    if array.ndim:
        yield array[:-1]
        yield np.concatenate([array, array[:1]])


def test_every_array_is_checked(saved, tmp_path):
    arrays, path = dict(np.load(saved)), tmp_path / "damaged.npz"
    for name in sorted(set(arrays) - {"format", "kind"}):
        others = {key: array for key, array in arrays.items() if key != name}
        for change in [{}, *({name: form} for form in damaged_forms(arrays[name]))]:
            np.savez(path, **others, **change)
            with pytest.raises(ValueError, match=r"is damaged|Upgrade"):
                gf.estimate.load(path)


def test_cut_and_foreign_files(saved, tmp_path):
    whole, path, header, lying = saved.read_bytes(), tmp_path / "e.npz", io.BytesIO(), io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(lying, "w") as new:
        for name in old.namelist():
            new.writestr(name, header.getvalue() if name == "mean.npy" else old.read(name))
    for content in (b"", b"x,y\n", whole[: len(whole) // 2], whole[:-1], lying.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            gf.estimate.load(path)


def test_a_file_from_a_machine_of_the_other_byte_order(saved, tmp_path):
    arrays = {name: one.astype(one.dtype.newbyteorder()) for name, one in np.load(saved).items()}
    np.savez(tmp_path / "swapped.npz", **arrays)
    one, other = map(gf.estimate.load, (saved, tmp_path / "swapped.npz"))
    values = [e.loadings if hasattr(e, "loadings") else e @ RUNS[0] for e in (one, other)]
    np.testing.assert_array_equal(*values)


def test_a_repair_keeps_every_eigenvalue_above_its_tolerance(monkeypatch):
    runs = RNG.normal(size=(1200, 520))
    estimate = gf.estimate.H2Estimator(np.arange(520), leaf_size=520).add(runs).estimate()
    loadings = estimate.repair().loadings
    np.testing.assert_allclose(loadings @ loadings.T, np.cov(runs.T), atol=1e-9)
    monkeypatch.setattr("pymc_gf.estimate._repair._MOST_RANK", 32)
    with pytest.raises(ValueError, match="Give a `rank`"):
        estimate.repair()


def test_sizes_beyond_the_limit_are_refused(monkeypatch):
    many = RNG.random((3000, 2))
    basis, estimate = gf.wavelets.Samplets(many, 1), gf.estimate.H2Estimator(X).add(RUNS).estimate()
    monkeypatch.setenv("PYMC_GF_MAX_MEMORY_GB", "0.0005")
    for remedy, call in {
        "`eta`": lambda: gf.estimate.H2Estimator(many, eta=1e-3, leaf_size=1),
        "`degree`": lambda: gf.estimate.H2Estimator(RUNS.T, degree=12),
        "`reach`": lambda: gf.estimate.WaveletEstimator(basis, reach=1e300),
        "fewer": lambda: estimate.eigenpairs(150),
    }.items():
        with pytest.raises(MemoryError, match=remedy):
            call()
    for call in (
        lambda: gf.estimate.h2_allocation(40),
        lambda: gf.estimate.h2_allocation(3, rate=1e4),
        lambda: gf.estimate.wavelet_allocation(10**10, 1),
    ):
        with pytest.raises(ValueError, match=r"fewer levels|at most 60"):
            call()
