"""The fit in "Getting started" and the demo, from empty caches and from warm ones.

Each runs in a new process. A fit's time is from building the model to the end of `gf.fit`, and the
demo's is that of the whole script.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from running import timed
from tables import report

HERE = Path(__file__).resolve().parents[1]


def fit_script(checkout):
    """Return the manual's first script, up to its fit, which then prints its seconds."""
    text = (checkout / "docs" / "getting-started.md").read_text()
    imports, rest = re.search(r"```python\n(.*?\n)(.*?gf\.fit\(.*?\n)", text, re.DOTALL).groups()
    return f"{imports}import time\nstart = time.time()\n{rest}print(time.time() - start)"


def run(checkout, caches, *arguments):
    """Run Python on the package in `checkout`, and return what it prints."""
    settings = {
        "PYTHONPATH": str(checkout),
        "NUMBA_CACHE_DIR": f"{caches}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={caches}/pytensor",
    }
    command, env = [sys.executable, *arguments], os.environ | settings
    return subprocess.run(command, env=env, cwd=caches, capture_output=True, check=True).stdout


def measure(checkout):
    with tempfile.TemporaryDirectory() as caches:
        script = fit_script(checkout)
        empty, warm = (float(run(checkout, caches, "-c", script).split()[-1]) for _ in range(2))
    with tempfile.TemporaryDirectory() as caches:
        _, demo = timed(run, checkout, caches, checkout / "examples" / "elevation.py")
    header = "the fit, empty caches | the fit, warm caches | the demo, empty caches"
    report("first-use", header, f"{empty:.0f} s | {warm:.0f} s | {demo:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkout", type=Path, default=HERE, help="another, to compare with")
    measure(parser.parse_args().checkout.resolve())
