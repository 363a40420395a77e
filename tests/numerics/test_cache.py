"""Compiled code is made again when any file that it depends on changes, and only then."""

import ast
import importlib
import importlib.util
import shutil
import sys
from pathlib import Path

import numba
import pytest

import pymc_gf as gf
from pymc_gf._numerics import numba_internals

FILES = {
    "__init__.py": "",
    "other.py": "UNUSED = 1\n",
    "inner/__init__.py": "from .helpers import scaled\n",
    "inner/constants.py": "SCALE = 2\n",
    "inner/helpers.py": "from pymc_gf._numerics.jit import inline\nfrom . import constants\n"
    "@inline\ndef scaled(x): return constants.SCALE * x\n",
    "outer.py": "from pymc_gf._numerics.jit import compiled\nfrom .inner import (\n scaled,\n)\n"
    "@compiled\ndef routine(x): return scaled(x) + 1\n",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (path := tmp_path / "upgraded" / name).parent.mkdir(exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "upgraded"


def imported():
    """Return the routine as a new process would find it."""
    for name in [name for name in sys.modules if name.split(".")[0] == "upgraded"]:
        del sys.modules[name]
    numba_internals._read.cache_clear()
    numba_internals._stamp.cache_clear()
    return importlib.import_module("upgraded.outer").routine


def run():
    """Return the routine's value at 10, and whether it came from the numba_internals."""
    routine = imported()
    return routine(10), bool(routine.stats.cache_hits)


def test_only_a_change_in_a_dependency_compiles_again(package):
    assert run() == (21, False)
    (package / "other.py").write_text("UNUSED = 2\n")
    assert run() == (21, True)
    (package / "inner/constants.py").write_text("SCALE = 3\n")
    assert [run(), run()] == [(31, False), (31, True)]


def test_a_process_that_outlives_an_upgrade_leaves_no_stale_code(package):
    routine = imported()
    (package / "inner/constants.py").write_text("SCALE = 3\n")
    assert routine(10) == 21
    assert run() == (31, False)


def test_an_index_that_was_written_without_its_code_is_not_trusted(package):
    run()
    [code] = package.parent.rglob("*.nbc")
    old = shutil.copy(code, package.parent)
    (package / "inner/constants.py").write_text("SCALE = 3\n")
    run()
    shutil.copy(old, code)
    assert run() == (31, False)


def test_an_upgrade_may_rename_the_class_of_an_argument(package):
    source = (
        "from collections import namedtuple\nfrom pymc_gf._numerics.jit import compiled\n"
        "{0} = Pair = namedtuple('{0}', 'a b')\n@compiled\ndef routine(x): return x.a + x.b\n"
    )
    for name, cached in [("Old", False), ("New", False), ("New", True)]:
        (package / "outer.py").write_text(source.format(name))
        routine = imported()
        assert routine(sys.modules["upgraded.outer"].Pair(1, 2)) == 3
        assert bool(routine.stats.cache_hits) == cached


def test_the_stamp_sees_every_import_of_the_package():
    root = Path(gf.__file__).parent
    for path in root.rglob("*.py"):
        package = ".".join(path.relative_to(root.parent).parts[:-1])
        seen = numba_internals.sources_of(str(path))
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom):
                name = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                for alias in node.names if name.startswith("pymc_gf") else ():
                    module = sys.modules.get(f"{name}.{alias.name}") or sys.modules[name]
                    assert module.__file__ in seen, (path, alias.name)
