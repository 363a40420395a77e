"""Tables 1 and 2 and Figures 4 and 5 of Harbrecht, Herrmann, Kirchner and Schwab."""

import numpy as np
from running import timed
from scipy import linalg

import pymc_gf as gf
from pymc_gf._numerics.functions.splines import SplineWavelets

#: By nu and moments, the condition number at p = 1024 and percentage at 4096 of Harbrecht et al.
TABLES = {
    (0.5, 4): (3.9e2, 5.0),
    (0.5, 6): (1.9e2, 5.0),
    (0.5, 8): (6.8e2, 5.7),
    (1.5, 6): (1.3e4, 6.7),
    (1.5, 8): (2.7e4, 6.8),
    (1.5, 10): (2.0e4, 7.0),
}


def near_circle(t):
    """Return a smooth curve of about unit diameter, standing in for that of Harbrecht et al."""
    angle = 2 * np.pi * t
    radius = (
        0.485 + 0.015 * np.cos(2 * angle) + 0.01 * np.sin(3 * angle) + 0.005 * np.cos(5 * angle)
    )
    return radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def covariance(level, nu, moments):
    basis = gf.wavelets.PeriodicSplines(level, near_circle, moments=moments)
    return basis, basis.covariance(gf.cov.Matern(2, ls=1.0, nu=nu), nu)


def dense_covariance(basis, kernel):
    """Return the whole covariance in these wavelets, by quadrature between all pieces."""
    size, (nodes, weights) = len(basis.levels), np.polynomial.legendre.leggauss(basis._basis[1] + 1)
    fraction = ((np.arange(size)[:, None] + (nodes + 1) / 2) / size).ravel()
    t = np.interp(fraction, basis._fraction, basis._t)
    X, weighted = near_circle(t), basis.design(t).T.multiply(np.tile(weights, size) / (2 * size))
    half = np.hstack([weighted.tocsr() @ kernel(X, part) for part in np.split(X, 8)])
    return weighted.tocsr() @ half.T


def scaled(matrix):
    sd = np.sqrt(matrix.diagonal())
    return matrix.toarray() / sd / sd[:, None]


def condition_and_percentage(level, nu, moments):
    """Return the condition numbers when scaled by the diagonal and by level, and the density."""
    basis, matrix = covariance(level, nu, moments)
    factors = 2 ** (basis.levels * (nu + 0.5))
    spectra = map(linalg.eigvalsh, [scaled(matrix), factors[:, None] * matrix.toarray() * factors])
    return *(spectrum[-1] / spectrum[0] for spectrum in spectra), 100 * matrix.nnz / 4**level


def level_ratios(level, nu):
    """Return the ratios of the mean variance on each of four fine levels to that on the next."""
    basis, matrix = covariance(level, nu, 10)
    means = [matrix.diagonal()[basis.levels == j].mean() for j in range(level - 4, level + 1)]
    return np.divide(means[:-1], means[1:])


def root_errors(level, nu, moments, counts):
    """Return the relative error of the contour root on random vectors, for these node counts."""
    matrix = scaled(covariance(level, nu, moments)[1])
    spectrum, vectors = linalg.eigh(matrix, driver="evd")
    B = np.random.default_rng(0).standard_normal((len(matrix), 3))
    exact = vectors @ (np.sqrt(spectrum)[:, None] * (vectors.T @ B))
    roots = (gf.wavelets.contour_sqrt(matrix, B, nodes=count) for count in counts)
    return [np.linalg.norm(root - exact) / np.linalg.norm(exact) for root in roots]


def assembly_seconds(level):
    """Return the time to assemble an exponential kernel, with its pattern and plan."""
    return timed(covariance, level, 0.5, 6)[1]


def main():
    small, large = (min(assembly_seconds(level) for _ in range(2)) for level in (12, 16))
    print(f"Assembly: {small:.2f} s for 4,096 splines, {large / small:.1f} times that for 65,536")
    print("nu, moments | condition at p = 64, 256, 1024 | by level | paper | % at 4096 | paper")
    for (nu, moments), (condition, percentage) in TABLES.items():
        found = np.array([condition_and_percentage(level, nu, moments) for level in (6, 8, 10)])
        half = len(SplineWavelets(12, 2, moments, 2).taper(-2 * nu - 1, 2.0)[0])
        ours = 100 * (2 * half - 4096) / 4096**2
        conditions = ", ".join(f"{value:.2g}" for value in found[:, 0])
        cells = (
            conditions,
            f"{found[-1, 1]:.2g}",
            f"{condition:.2g}",
            f"{ours:.1f}",
            percentage,
        )
        print(f"| {nu}, {moments} | " + " | ".join(map(str, cells)) + " |", flush=True)
    for nu in (0.5, 1.5, 2.5):
        print(f"nu={nu}: level ratios at p = 512:", level_ratios(9, nu).round(1))
    for nu, moments in [(0.5, 6), (1.5, 8)]:
        errors = ", ".join(
            f"{error:.0e}" for error in root_errors(10, nu, moments, [5, 10, 20, 40])
        )
        print(f"nu={nu}: error of the root at p = 1024 with 5, 10, 20, 40 nodes: {errors}")


if __name__ == "__main__":
    main()
