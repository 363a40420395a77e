"""A sum of parts at rows: the design that its terms make, and the one vector of its numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.elimination import Design
from .._numerics import packing
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import running_total
from .parts.base import Copies, Part
from .parts.mesh import MeshPart
from .system import System


class Projector(NamedTuple):
    """How rows read a part: each is a fixed, weighted sum of a few of its sites.

    Those are its latent variables too, unless it has a basis. Then `in_latents` translates.
    """

    part: Part
    corners: Ints  #: Those sites, of shape (rows, corners).
    weights: Floats  #: Of the same shape.

    @classmethod
    def one_each(cls, part: Part, sites: Ints) -> "Projector":
        return cls(part, sites[:, None], np.ones((len(sites), 1)))

    def in_latents(self) -> "Projector":
        return Projector(self.part, *self.part.in_latents(self.corners, self.weights))


class Term(NamedTuple):
    """One term of a sum: what some consecutive rows read of a part."""

    projector: Projector
    first_row: int
    #: If not zero, the part has this many independent copies, and each row a *loading* on each.
    copies: int

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + len(self.projector.corners))


class SumValues(NamedTuple):
    """What a sum's vector holds, as the engine takes it."""

    system: System
    values: list[Floats]  #: Of each part.
    coefficients: Floats  #: The entries of the design.


class Sum:
    """The sum of `terms` at rows that have these `roles`.

    Its numbers are one packed vector: each term's values, and then the loadings of each that has
    any, row by row. `portable` is as in `System`.
    """

    def __init__(self, terms: Sequence[Term], roles: Ints, portable: bool = False) -> None:
        terms = [term._replace(projector=term.projector.in_latents()) for term in terms]
        self.terms, self.row_roles, self._portable = terms, roles, portable
        widths = np.zeros(len(roles), np.int64)
        for term in terms:
            widths[term.rows] += max(term.copies, 1) * term.projector.corners.shape[1]
        start = running_total(widths)
        columns, self._fixed = np.empty(start[-1], np.int32), np.empty(start[-1])
        #: For each term, its entries of the design, of shape (rows, copies, corners).
        self._entries: list[Ints] = []
        cursor, size = start[:-1].copy(), 0
        for term in terms:
            (part, corners, weights), copies = term.projector, max(term.copies, 1)
            within = np.arange(copies * corners.shape[1]).reshape(copies, -1)
            self._entries.append(entries := cursor[term.rows, None, None] + within)
            first = size + part.size * np.arange(copies)[:, None]
            columns[entries], self._fixed[entries] = first + corners[:, None], weights[:, None]
            cursor[term.rows] += within.size
            size += copies * part.size
        #: White noise for a square root has an entry for each latent variable.
        self.design, self.white_length = Design(start, columns), size
        self._systems: dict[tuple[Part, ...], System] = {}

    def system(self, values: Sequence[Floats] | None = None) -> System:
        """Return the system for these `values` of the parts, or for any if they do not matter."""
        parts = tuple(
            term.projector.part if values is None else term.projector.part.for_values(values[i])
            for i, term in enumerate(self.terms)
        )
        if parts not in self._systems:
            copied = [
                Copies(part, term.copies) if term.copies > 1 else part
                for part, term in zip(parts, self.terms, strict=True)
            ]
            self._systems.setdefault(parts, System(copied, self.design, self._portable))
        return self._systems[parts]

    @property
    def has_one_system(self) -> bool:
        return not any(isinstance(term.projector.part, MeshPart) for term in self.terms)

    def _pieces(self, packed: Floats) -> tuple[list[Floats], list[tuple[Term, Ints, Floats]]]:
        """Return views of each term's values, and of the loadings, with their terms and entries."""
        pieces = packing.unpack(packed)
        # A backend that needs fixed shapes may have padded the values.
        values = [
            piece[: t.projector.part.count] for t, piece in zip(self.terms, pieces, strict=False)
        ]
        loaded = [pair for pair in zip(self.terms, self._entries, strict=True) if pair[0].copies]
        return values, [
            (term, entries, piece.reshape(-1, term.copies))
            for (term, entries), piece in zip(loaded, pieces[len(values) :], strict=True)
        ]

    def unpack(self, packed: Floats) -> SumValues:
        values, loaded = self._pieces(packed)
        coefficients = self._fixed.copy()
        for term, entries, loadings in loaded:
            if len(loadings) != len(entries):
                raise ValueError(
                    f"A function inside the kernel returned {len(loadings)} rows for "
                    f"{len(entries)} points. It must compute one row from each row of `X`."
                )
            coefficients[entries] = loadings[:, :, None] * term.projector.weights[:, None]
        return SumValues(self.system(values), values, coefficients)

    def pack_gradient(self, packed: Floats, gradient: SumValues) -> Floats:
        """Return the gradient in `packed`, from that in what `unpack` makes of it."""
        bar = gradient.system.memory.empty(len(packed))
        head = packing.header_length(packed)
        bar[:head] = packed[:head]
        for piece, values_bar in zip(packing.unpack(bar), gradient.values, strict=False):
            piece[: len(values_bar)], piece[len(values_bar) :] = values_bar, 0.0
        for term, entries, loadings_bar in self._pieces(bar)[1]:
            by_entry = gradient.coefficients[entries]
            np.einsum("rjc,rc->rj", by_entry, term.projector.weights, out=loadings_bar)
        bar[:head] = 0.0
        return bar
