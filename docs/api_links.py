"""A Sphinx extension that links names in backticks to the API, in pages and docstrings alike.

A name that starts with ``gf.`` must exist, or the build warns. Any other is linked if it is a
member of the class that is being described, a public class, or a method of ``gp``.
"""

import inspect
import re

from docutils import nodes
from sphinx import addnodes

import pymc_gf as gf

MODULES = [gf, *(one for name in gf.__all__ if inspect.ismodule(one := getattr(gf, name)))]
#: Where each public class is. One whose name PyMC has too must be written in full.
CLASSES = {
    name: f"{module.__name__}.{name}"
    for module in MODULES
    for name in module.__all__
    if name[0].isupper() and name != "Matern" and module is not gf.likelihoods
}
ALREADY_LINKED = (nodes.reference, nodes.title, addnodes.pending_xref, addnodes.desc_signature)


def ancestors(node):
    while (node := node.parent) is not None:
        yield node


def described_class(node):
    """Return the full name of the class whose description holds `node`, or None."""
    for one in ancestors(node):
        if isinstance(one, addnodes.desc) and one["objtype"] == "class":
            return f"{one[0]['module']}.{one[0]['fullname']}"


def target_of(name, owner):
    first, dot, rest = name.partition(".")
    if first == "gf":
        return f"pymc_gf{dot}{rest}"
    if first in CLASSES:
        return f"{CLASSES[first]}{dot}{rest}"
    if first == "gp" and rest:
        return f"pymc_gf.Marginal.{rest}"
    return f"{owner}.{name}" if owner else None


def link_names(app, doctree):
    for literal in list(doctree.findall(nodes.literal)):
        found = re.fullmatch(r"(\w+(?:\.\w+)*)(?:\(.*\))?", literal.astext())
        if not found or any(isinstance(one, ALREADY_LINKED) for one in ancestors(literal)):
            continue
        if target := target_of(found[1], described_class(literal)):
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=target
            )
            link["refwarn"], link["refdoc"] = found[1].startswith("gf."), app.env.docname
            literal.replace_self(link)


def tidy_signature(app, what, name, member, options, signature, returned):
    """Hide a private argument, and write PyMC's default mean and kernel as calls."""
    if signature:
        signature = signature.replace("<pymc.gp.mean.Zero object>", "Zero()")
        signature = signature.replace("<pymc.gp.cov.Constant object>", "Constant(0)")
        return re.sub(r"(, \*)?, _\w+=None\)$", ")", signature), returned


def setup(app):
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-signature", tidy_signature)
