"""Fields on meshes: convergence, the log-determinant, speed, and recovery by NUTS.

Name parts to run only those. `nuts` uses the surface in `--mesh`, or else a torus.
"""

from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.polynomial import legendre
from pytensor.graph.replace import graph_replace
from reference import matern
from scipy import linalg, sparse, special
from scipy.sparse.linalg import splu
from speed import gradient_task, run_parts, seconds
from tables import cells, report

import pymc_gf as gf


def lengthscale(practical_range, nu):
    """Return `ls` for the practical range as Lang and Pereira define it."""
    return np.sqrt(2 * nu) * practical_range / (3.6527 * nu**0.4874)


def matern_spectrum(eigenvalues, ls, nu, dim=2):
    kappa2, alpha = 2 * nu / ls**2, nu + dim / 2
    level = (4 * np.pi) ** (dim / 2) * special.gamma(alpha) / special.gamma(nu) * kappa2**nu
    return level * (kappa2 + eigenvalues) ** -alpha


def symmetric_laplacian(mesh):
    scale = sparse.diags_array(mesh.mass().diagonal() ** -0.5)
    return scale @ mesh.stiffness() @ scale


def dense_covariance(mesh, spectrum):
    """Return the covariance at the vertices, from all the eigenvectors."""
    eigenvalues, vectors = linalg.eigh(mesh.stiffness().toarray(), mesh.mass().toarray())
    return vectors * spectrum(eigenvalues) @ vectors.T


def covariance_with(mesh, spectrum, vertices):
    units = (np.arange(len(mesh.vertices))[:, None] == vertices).astype(float)
    return gf.MeshField(mesh, spectrum, tol=1e-6).matvec(units)


def sphere_error(level, nu):
    """Return the largest errors, over the variance, for 16 vertices.

    The first is Lang and Pereira's, at 500 angles along half a great circle. The second is in
    the variance at the vertices themselves, where it peaks.
    """
    mesh, ls, l = gf.Mesh.sphere(level), lengthscale(np.pi / 3, nu), np.arange(10**6)
    series = (2 * l + 1) / (4 * np.pi) * matern_spectrum(l * (l + 1.0), ls, nu)
    angles = np.linspace(0, np.pi, 502)[1:-1, None]
    exact = legendre.legval(np.cos(angles[:, 0]), series[:20_000])
    chosen, errors = np.linspace(0, len(mesh.vertices) - 1, 16).astype(int), []
    for vertex, column in zip(
        chosen, covariance_with(mesh, gf.spectra.Matern(ls, nu), chosen).T, strict=True
    ):
        side = np.cross(start := mesh.vertices[vertex], [1, 2, 3])
        circle = np.cos(angles) * start + np.sin(angles) * side / np.linalg.norm(side)
        errors.append(
            [
                np.abs(mesh.interpolation(circle) @ column - exact).max(),
                column[vertex] - series.sum(),
            ]
        )
    return np.abs(errors).max(axis=0) / series.sum()


def revolved(profile, along, around):
    """Return the surface that a `profile`, from [0, 1] to radius and height, sweeps out."""
    flat = gf.Mesh.rectangle([0, 0], [1, 2 * np.pi], [along, around])
    (radius, height), angle = profile(flat.vertices[:, 0]), flat.vertices[:, 1]
    vertices = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    return gf.Mesh.mended(vertices, flat.cells)


def hyperboloid_errors(sizes, reference):
    """Return the vertex counts, and the largest errors along a meridian against a finer mesh."""
    z, curves, counts = np.linspace(-2, 2, 101), [], []
    for size in (*sizes, reference):
        mesh = revolved(lambda t: (np.hypot(1, 4 * t - 2), 4 * t - 2), size, 2 * size)
        at = mesh.interpolation(np.column_stack([np.hypot(1, z), 0 * z, z]))
        field = gf.MeshField(mesh, gf.spectra.Matern(lengthscale(0.5, 1.0), 1.0), tol=1e-6)
        curves.append(at @ field.matvec(at[[50]].toarray()[0]))
        counts.append(len(mesh.vertices))
    return np.array(counts[:-1]), np.abs(np.array(curves[:-1]) - curves[-1]).max(axis=1)


def plane_error(nu, spacing):
    """Return the largest error in the middle of a planar mesh, for a lengthscale of 0.2."""
    mesh = gf.Mesh.from_points([[0, 0], [1, 0], [0, 1], [1, 1]], spacing, buffer=0.4)
    inside = np.flatnonzero((np.abs(mesh.vertices - 0.5) < 0.4).all(axis=1))
    chosen = inside[:: len(inside) // 7]
    found = covariance_with(mesh, gf.spectra.Matern(0.2, nu), chosen)[inside]
    return np.abs(found - matern(mesh.vertices[inside], mesh.vertices[chosen], nu, 0.2)).max()


def logdet_errors(level, scales=(0.25, 0.5), probes=512):
    """Return, for each lengthscale, the error against dense eigenvalues and its estimate."""
    mesh, ls = gf.Mesh.sphere(level), pt.dscalar()
    field = gf.MeshField(mesh, gf.spectra.Matern(ls), tol=1e-3, bounds={ls: scales}, probes=probes)
    function = pytensor.function([ls], field.logdet(), mode="FAST_COMPILE")
    eigenvalues, found = linalg.eigvalsh(symmetric_laplacian(mesh).toarray()), []
    for scale in scales:
        exact = np.log(matern_spectrum(eigenvalues, scale, 1.0) / mesh.mass().diagonal()).sum()
        value, estimate = function(scale)
        found.append([value - exact, estimate])
    return np.transpose(found)


def rate(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def accuracy():
    levels = np.arange(3, 7)
    for nu in (0.75, 1.0):
        along, at_zero = np.transpose([sphere_error(level, nu) for level in levels])
        print(f"Sphere, nu={nu}, levels {levels}")
        for label, errors in [("along a circle", along), ("variance", at_zero)]:
            print(f"  {label}: {errors.round(4)}, rate {rate(4.0**levels, errors):.2f}")
    counts, errors = hyperboloid_errors([100, 200, 300], 700)
    print(f"Hyperboloid, {counts} vertices: {errors.round(4)}, rate {rate(counts, errors):.2f}")
    print(
        "Plane, edges of ls / 16:", {nu: plane_error(nu, 0.0125).round(4) for nu in (0.5, 1, 1.5)}
    )


def logdet():
    errors, estimates = logdet_errors(4)
    row = f"2,562 | {np.abs(errors).max():.3f} | {cells(estimates)}"
    report("meshes-logdet", "vertices | largest error | estimate, `ls` 0.25 | `ls` 0.5", row)


def speed():
    mesh, ls = gf.Mesh.sphere(7), lengthscale(np.pi / 6, 1.0)
    field, z = gf.MeshField(mesh, gf.spectra.Matern(ls), tol=1e-3), np.ones(len(mesh.vertices))
    # The peer gets our order of the rows, which is the faster one for it too.
    matrix = 4 / field._domain.largest * field._domain.S - 2 * sparse.eye_array(
        len(z), format="csr"
    )
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)

    def with_scipy():
        before, now = z, matrix @ z / 2
        total = before + 0.5 * now
        for _ in range(field.degree - 1):
            before, now = now, matrix @ now - before
            total += 0.5 * now

    symbol, white = pt.dscalar(), pt.dvector()
    with pm.Model() as model:
        f = gf.MeshField(
            mesh, gf.spectra.Matern(symbol), tol=1e-3, bounds={symbol: (ls, ls)}
        ).prior("f")
    cost = graph_replace((f**2).sum(), {model["f_rotated_"]: pt.specify_shape(white, len(z))})
    function = pytensor.function([symbol, white], [cost, *pt.grad(cost, [symbol, white])])
    peer, ours, both = map(seconds, [with_scipy, field.simulate, partial(function, ls, z)])
    batch = seconds(partial(field.simulate, 32), 1) / 32
    report(
        "meshes-speed",
        "vertices | degree | a draw | times faster | value and gradient, in draws | in a batch",
        f"{len(z):,} | {field.degree} | {ours:.3f} s | {peer / ours:.1f} | {both / ours:.1f} | "
        f"{batch:.3f} s",
    )


def gaussian_data(sides=(31, 100, 316)):
    """Time the density of one datum a vertex, beside SciPy's factorisation of its matrix."""
    rows = []
    for side in sides:
        mesh, rng = gf.Mesh.rectangle([0, 0], [1, 1], side), np.random.default_rng(0)
        X = rng.random((len(mesh.vertices), 2))
        with pm.Model() as model:
            ls, eta, sigma = (pm.LogNormal(name, -1, 0.1) for name in ("ls", "eta", "sigma"))
            field = gf.MeshField(mesh, gf.spectra.Matern(ls, eta=eta))
            field.marginal_likelihood("y", X, np.sin(6 * X[:, 0]), sigma)
        half, at = 15 * mesh.mass() + mesh.stiffness(), mesh.interpolation(X)
        matrix = (half @ sparse.diags_array(1 / mesh.mass().diagonal()) @ half + at.T @ at).tocsc()
        repeats = 100 if side < 50 else 5
        ours = seconds(gradient_task(model), repeats)
        # With these options SuperLU treats the matrix as symmetric, which is its fastest way.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        peer = seconds(partial(splu, matrix, **options, options={"SymmetricMode": True}), repeats)
        rows.append(f"{len(X):,} | {ours / peer:.2g}")
    report("meshes-data", "vertices | value and gradient, over SciPy's factorisation", *rows)


def recover(mesh, draws, ls=0.4, eta=1.5, sigma=0.3):
    """Return the ArviZ summary and the divergences, for noisy values at the vertices."""
    y = gf.MeshField(mesh, gf.spectra.Matern(ls, eta=eta)).simulate(random_seed=0)[0]
    y += np.random.default_rng(1).normal(0, sigma, len(y))
    with pm.Model():
        spectrum = gf.spectra.Matern(pm.LogNormal("ls", -0.7, 0.5), eta=pm.LogNormal("eta", 0, 0.7))
        gf.MeshField(mesh, spectrum).marginal_likelihood("y", None, y, sigma)
        idata = pm.sample(draws, tune=draws, chains=2, random_seed=0, progressbar=False)
    return az.summary(idata, round_to=3), int(idata.sample_stats["diverging"].sum())


def torus(along):
    def profile(t):
        return 1 + 0.4 * np.cos(2 * np.pi * t), 0.4 * np.sin(2 * np.pi * t)

    return revolved(profile, along, 5 * along // 2)


def nuts(mesh=None):
    name, surface = (Path(mesh).name, gf.Mesh.read(mesh)) if mesh else ("a torus", torus(24))
    summary, divergences = recover(surface, 400)
    found = cells(["ls", "eta"], lambda v: "{mean:.2f} ± {sd:.2f}".format(**summary.loc[v]))
    row = f"{name} | {len(surface.vertices):,} | {found} | {divergences}"
    report("meshes-nuts", "surface | vertices | `ls` | `eta` | divergences", row)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "logdet": logdet, "speed": speed, "data": gaussian_data}
    run_parts(parts | {"nuts": nuts}, __doc__, mesh="a mesh file, for the part `nuts`")
