"""The public docstrings: their examples run, and they name every parameter."""

import doctest
import functools
import importlib.util
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_gf as gf

MODULES = [
    importlib.import_module(info.name)
    for info in pkgutil.walk_packages(gf.__path__, "pymc_gf.")
    if ">>>" in Path(importlib.util.find_spec(info.name).origin).read_text()
]
PACKAGES = [gf, *(one for name in gf.__all__ if inspect.ismodule(one := getattr(gf, name)))]
PUBLIC = {
    f"{package.__name__}.{name}": one
    for package in PACKAGES
    for name in package.__all__
    if callable(one := getattr(package, name))
}
#: Classes that functions return, and that a user never makes.
RETURNED = {"Factorization", "PrecisionFactorization", "Repaired"}


def run(example):
    """Run a docstring's examples, after those that it says it follows. Return their names."""
    if earlier := re.search(r"After the example of `(\w+)`", example.docstring):
        example.globs.update(names_after(earlier[1]))
    assert not any(line.options.get(doctest.SKIP) for line in example.examples)
    assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0
    plt.close("all")
    return example.globs


@functools.cache
def names_after(name):
    """Return the names that the example of a public class leaves."""
    kind = getattr(gf, name, None) or getattr(gf.estimate, name)
    [example] = doctest.DocTestFinder(recurse=False).find(kind, globs={})
    return run(example)


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_examples(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example sees no name of its module, as a reader's script would not.
    for example in doctest.DocTestFinder().find(module, globs={}):
        if example.name.rpartition(".")[2] in ("Marginal", "Latent", "Laplace", "MeshField"):
            names_after(example.name.rpartition(".")[2])
        else:
            run(example)


def faults(function):
    """Return what a docstring lacks: names of parameters, or a section on the result."""
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    listed = re.findall(r"\w+", " ".join(re.findall(r"^([*\w][*\w, ]*?)(?: :.*)?$", text, re.M)))
    lacking = [
        name
        for name in signature.parameters
        if name not in ("self", "cls", *listed) and not name.startswith("_")
    ]
    returns = not inspect.isclass(function) and signature.return_annotation not in (None, "None")
    return lacking + ["Returns"] * (returns and not re.search(r"^(Returns|Yields)$", text, re.M))


def documented(name, one):
    """Yield a public function, or a public class and the methods that this package gives it."""
    if one is gf.Tweedie:  # PyMC makes its constructor, and calls its other methods.
        yield f"{name}.dist", one.dist
        return
    if name.rpartition(".")[2] not in RETURNED:
        yield name, one
    methods = inspect.getmembers(one, inspect.isroutine) if inspect.isclass(one) else ()
    for member, method in methods:
        # A likelihood's methods take the parameters that its class describes.
        inherited = ".likelihoods." in name and method.__doc__ is None
        ours = str(getattr(method, "__module__", "")).startswith("pymc_gf")
        if ours and not inherited and not member.startswith("_"):
            yield f"{name}.{member}", method


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_result_is_described(name):
    found = {label: faults(one) for label, one in documented(name, PUBLIC[name])}
    assert not {label: lacking for label, lacking in found.items() if lacking}


def test_a_parameter_that_is_not_described_is_noticed():
    def scaled(values, factor) -> float:
        """Return `factor` times the values.

        Parameters
        ----------
        values : array, shape (n,)
        """

    assert faults(scaled) == ["factor", "Returns"]


def test_the_manual_lists_every_public_name():
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.md")
    listed = set(re.findall(r"\.\. auto\w+:: ([\w.]+)", "".join(p.read_text() for p in pages)))
    assert not [name for name in PUBLIC if not {name, name.rpartition(".")[0]} & listed]
