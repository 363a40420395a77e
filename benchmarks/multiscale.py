"""Table 4.1 and Figure 4.9 of Schäfer, Sullivan and Owhadi: the incomplete factor and its PCA."""

import numpy as np
from reference import matern, points
from scipy import linalg
from scipy.sparse.linalg import aslinearoperator, eigsh

import pymc_gf as gf

#: For each rho, the published relative errors in operator and Frobenius norm, and its entries.
TABLE = {
    2: (8.689e-4, 5.712e-4, 5.229e6),
    4: (8.602e-6, 5.655e-6, 1.528e7),
    6: (4.529e-7, 2.978e-7, 2.777e7),
}


def jittered_grid(level):
    """Return the points of Schäfer et al.: a grid of spacing ``2**-level``, moved by a fifth."""
    X = points("grid", (2**level + 1) ** 2)
    return X + 0.2 * 2.0**-level * np.random.default_rng(0).uniform(-1, 1, X.shape)


def exact_matrix(X, nu):
    blocks = np.array_split(X, len(X) // 500 + 1)
    return np.vstack([matern(block, X, nu, 0.2) for block in blocks])


def norms(operator):
    """Return the operator norm, and the Frobenius norm as 200 random probes estimate it."""
    probes = np.random.default_rng(1).choice([-1.0, 1.0], (operator.shape[0], 200))
    largest = eigsh(operator, 1, tol=1e-3, v0=probes[:, 0], return_eigenvectors=False)
    return np.array([abs(largest[0]), np.linalg.norm(operator @ probes) / np.sqrt(200)])


def table(level, rhos):
    """Yield each rho with the two relative errors and the entries in both triangles."""
    X = jittered_grid(level)
    matrix = exact_matrix(X, 1.0)
    exact = aslinearoperator(matrix)
    size = np.array([norms(exact)[0], np.linalg.norm(matrix)])
    for rho in rhos:
        lower = gf.sparse_pca(gf.cov.Matern(2, ls=0.2, nu=1.0), X, len(X), rho=rho)
        error = exact - aslinearoperator(lower) @ aslinearoperator(lower.T)
        yield rho, *(norms(error) / size), 2 * lower.nnz - len(X)


def pca_errors(level, nu, rho, ranks):
    """Return the relative Frobenius errors of the sparse components, and of the best ones."""
    X = jittered_grid(level)
    exact = exact_matrix(X, nu)
    lower = gf.sparse_pca(gf.cov.Matern(2, ls=0.2, nu=nu), X, max(ranks), rho=rho).toarray()
    spectrum = linalg.eigvalsh(exact)[::-1]
    ours = [np.linalg.norm(exact - lower[:, :rank] @ lower[:, :rank].T) for rank in ranks]
    return np.array([ours, [np.linalg.norm(spectrum[rank:]) for rank in ranks]]) / np.linalg.norm(
        exact
    )


def main():
    print("16,641 points: rho, operator error, Frobenius error, entries (over the published)")
    for rho, *found in table(7, TABLE):
        cells = (
            f"{ours:.3g} ({ours / theirs:.2f})"
            for ours, theirs in zip(found, TABLE[rho], strict=True)
        )
        print(f"| {rho} | " + " | ".join(cells) + " |", flush=True)
    ranks = [10, 30, 100, 300, 1000]
    print(f"4,225 points: PCA error at ranks {ranks} (over the best)")
    for nu, rho in [(1.0, 6), (2.0, 8)]:
        cells = (
            f"{ours:.2g} ({ours / best:.1f})" for ours, best in pca_errors(6, nu, rho, ranks).T
        )
        print(f"| nu={nu:g}, rho={rho} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
