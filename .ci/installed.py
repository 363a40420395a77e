"""Check that the copy installed in the given folder is the one imported, and that it computes."""

import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_gf as gf

assert Path(gf.__file__).is_relative_to(sys.argv[1]), gf.__file__
X = np.random.default_rng(0).random((600, 2))
cov = pm.gp.cov.Matern32(2, ls=0.2)
fast, exact = (gf.factorize(cov, X, method=m, sigma=0.3) for m in (gf.HMatrix(), gf.Dense()))
assert abs(fast.logdet() - exact.logdet()) < 0.5
print(f"pymc_gf {gf.__version__} works from {Path(sys.argv[1]).name}")
