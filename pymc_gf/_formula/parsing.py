"""A formula's text as terms. The library `formulae` parses it, and multiplies out its operators."""

import functools
import importlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Expression:
    """A `name`, a literal `value`, or a call of a `function`, which may be an operator."""

    text: str
    name: str | None = field(default=None, compare=False)
    value: Any = field(default=None, compare=False)
    function: str | None = field(default=None, compare=False)
    arguments: tuple["Expression", ...] = field(default=(), compare=False)
    keywords: Mapping[str, "Expression"] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        return self.text.replace("`", "")

    def names(self) -> Iterator[str]:
        """Yield every name in it, but for those of functions."""
        if self.name is not None:
            yield self.name
        for inner in (*self.arguments, *self.keywords.values()):
            yield from inner.names()

    def require(self, counts: range, *keywords: str) -> None:
        """Refuse a call with another number of arguments, or with other keywords."""
        if len(self.arguments) not in counts or not set(self.keywords) <= set(keywords):
            count = f"{counts[0]}" + f" to {counts[-1]}" * (len(counts) > 1)
            raise ValueError(
                f"`{self}` takes {count} column{'s' * (counts[-1] > 1)}, and as keywords "
                f"{', '.join(keywords) or 'none'}."
            )


#: A product of expressions, as ``a:b`` is. The intercept is the empty one.
Term = tuple[Expression, ...]


class Formula(NamedTuple):
    response: Expression | None
    terms: list[Term]


@functools.cache
def library() -> Any:
    try:
        return importlib.import_module("formulae")
    except ImportError as error:
        raise ImportError(
            "gf.Model needs the package formulae. Install pymc_gf with its `formula` extra."
        ) from error


def _expression(node: Any) -> Expression:
    """Return a node of the library's syntax tree."""
    nodes = library().expr
    match node:
        case nodes.Variable(level=None):
            return Expression(node.name.lexeme, name=node.name.lexeme)
        case nodes.QuotedName():
            return Expression(node.expression.lexeme, name=node.expression.lexeme[1:-1])
        case nodes.Literal():
            return Expression(node.lexeme or repr(node.value), value=node.value)
        case nodes.Grouping():
            return replace(inner := _expression(node.expression), text=f"({inner.text})")
        case nodes.Unary():
            sign, right = node.operator.lexeme, _expression(node.right)
            return replace(operation(sign, number(0), right), text=sign + right.text)
        case nodes.Binary():
            sign, left, right = node.operator.lexeme, *map(_expression, (node.left, node.right))
            # The library reads -x ** 2 as (-x) ** 2, unlike Python and R.
            if sign == "**" and isinstance(node.left, nodes.Unary):
                power = nodes.Binary(node.left.right, node.operator, node.right)
                return _expression(nodes.Unary(node.left.operator, power))
            return operation(sign, left, right)
        case nodes.Call():
            named = [one for one in node.args if isinstance(one, nodes.Assign)]
            arguments = tuple(_expression(one) for one in node.args if one not in named)
            keywords = {one.name.name.lexeme: _expression(one.value) for one in named}
            texts = [one.text for one in arguments] + [f"{k}={v.text}" for k, v in keywords.items()]
            text = f"{(function := node.callee.name.lexeme)}({', '.join(texts)})"
            return Expression(text, function=function, arguments=arguments, keywords=keywords)
    raise SyntaxError("it has brackets or an `=` out of place")


def operation(sign: str, left: Expression, right: Expression) -> Expression:
    return Expression(f"{left.text} {sign} {right.text}", function=sign, arguments=(left, right))


def number(value: float) -> Expression:
    return Expression(repr(value), value=value)


def _multiplied_out(tree: Any) -> list[Term]:
    formulae, found = library(), dict[str, Expression]()

    class Resolver(formulae.resolver.Resolver):  # type: ignore[name-defined]
        """Treats every call and every ``a | b`` as a variable, which goes by its text."""

        def visitVariableExpr(self, node: Any) -> Any:
            expression = _expression(node)
            found[expression.text] = expression
            return formulae.terms.Term(formulae.terms.Variable(expression.text))

        visitCallExpr = visitQuotedNameExpr = visitVariableExpr

        def visitBinaryExpr(self, node: Any) -> Any:
            is_group = node.operator.lexeme == "|"
            return self.visitVariableExpr(node) if is_group else super().visitBinaryExpr(node)

    resolved, terms = Resolver(tree).resolve(), dict[frozenset[Expression], Term]()
    for term in getattr(resolved, "common_terms", [resolved]):
        parts = tuple(found[part.name] for part in getattr(term, "components", ()))
        terms.setdefault(frozenset(parts), parts)
    return sorted(terms.values(), key=len)


def parse(text: str, intercept: bool = True) -> Formula:
    """Return the response and the terms. An `intercept` is implied, unless ``0 +`` removes it."""
    formulae = library()
    try:
        parser = formulae.parser.Parser(formulae.scanner.Scanner(text).scan(intercept))
        tree, response = parser.parse(), None
        if not parser.at_end():
            raise SyntaxError(f"it should end, or have a `+`, before `{parser.peek().lexeme}`")
        if isinstance(tree, formulae.expr.Binary) and tree.operator.lexeme == "~":
            response, tree = _expression(tree.left), tree.right
        return Formula(response, _multiplied_out(tree))
    except (SyntaxError, formulae.scanner.ScanError, formulae.parser.ParseError) as error:
        cause = str(error).rstrip(".")
    except (AttributeError, LookupError, TypeError, ValueError, formulae.resolver.ResolverError):
        cause = "it has a number, an operator or a backquote out of place"
    raise ValueError(
        f"The formula {text!r} cannot be read: {cause}. Write it as 'y ~ x + I(x ** 2) + (1 | g)', "
        "with backquotes around a name that has spaces, and 1000 for 1e3."
    )
