"""What the scripts share: clocks, processes, a command line, and GPBoost's settings."""

import argparse
import logging
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

QUIET = {"progressbar": False, "random_seed": 1, "compute_convergence_checks": False}


def timed(task, *arguments, **keywords):
    """Return the result of `task`, and its seconds."""
    start = time.perf_counter()
    return task(*arguments, **keywords), time.perf_counter() - start


def side_by_side(task, items):
    """Yield the `task`'s result for each item, from two processes of one thread each."""
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
    ):
        yield from pool.map(task, items)


def gpboost_model(X, nu=1.5, neighbors=30, **settings):
    """Return GPBoost's Vecchia model of a Matern field, on two threads."""
    import gpboost

    return gpboost.GPModel(
        gp_coords=X,
        cov_function="matern",
        cov_fct_shape=nu,
        gp_approx="vecchia",
        num_neighbors=neighbors,
        num_parallel_threads=2,
        **settings,
    )


def run_with_data(description, simulated, public, **options):
    """Run the parts that the command line names. `options` map to a type and a line of help."""
    parts = simulated | public
    parser = argparse.ArgumentParser(description=description, argument_default=argparse.SUPPRESS)
    parser.add_argument("parts", nargs="*", default=[], help=f"any of {', '.join(parts)}")
    parser.add_argument("--data", type=Path, help="without it, the public data are skipped")
    parser.add_argument("--size", type=int, help="rows, in place of the full size")
    for name, (kind, text) in options.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, help=text)
    given = vars(parser.parse_args())
    logging.getLogger("pymc").setLevel(logging.WARNING)
    for part in given.pop("parts") or parts:
        if part in simulated or "data" in given:
            parts[part](**given)
        else:
            print(f"Skipping {part}, which needs --data.")
