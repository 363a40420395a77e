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


def fits(checkout):
    with tempfile.TemporaryDirectory() as caches:
        for state in ("empty", "warm"):
            printed = run(checkout, caches, "-c", fit_script(checkout))
            yield f"The fit, {state} caches", float(printed.split()[-1])


def demo(checkout):
    with tempfile.TemporaryDirectory() as caches:
        _, seconds = timed(run, checkout, caches, checkout / "examples" / "elevation.py")
        yield "The demo, empty caches", seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkouts", nargs="*", type=Path, default=[HERE], help="to compare")
    for checkout in parser.parse_args().checkouts:
        for part in fits, demo:
            for label, seconds in part(checkout.resolve()):
                print(f"{checkout}. {label}: {seconds:.1f} s", flush=True)
