"""Joint draws of a sum at many new rows: draw its parts at the data, and then extend each field.

Only the data rows enter the posterior precision. A field's plan has the data's sites and a few
conditioning points: those new sites that lie farthest from all others, such as in a gap. Given the
field at both, the data say nothing more about it, and sequential simulation reaches the rest.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._geometry.maximin import maximin
from .._methods.method import Method, PlanInput
from .._methods.plan import Problem, Role
from .._methods.sparse.sequential import SequentialSimulation
from .._numerics import packing
from .._numerics.jit import Floats, Ints
from .._numerics.pairs import Pairs
from .layout import checked_plan, find_sites
from .sum_factor import SumFactor, seeded_noise
from .sums import Projector, Sum, Term

#: Takes a field's numbers and the row of each site. Returns its kernel at pairs, and variances.
Kernel = Callable[[Floats, Ints], tuple[Callable[[Pairs], Floats], Floats]]

# For a method's default setting. Each step finer adds the second number.
_NEIGHBORS, _MORE_NEIGHBORS = 30, 5
# There are this many conditioning points, or this share of the data's sites if that is more.
_CONDITIONING, _CONDITIONING_SHARE = 600, 0.05


class ExtendedLayout:
    """A `Layout` for a part. In `site_of_row`, the extension's sites follow those of the plan."""

    def __init__(self, method: Method, columns: tuple[int, ...], places: Floats) -> None:
        first, group, points = find_sites(method, columns, places, as_part=True)
        roles = places[first, -1].astype(np.int8)
        data = int(np.sum(roles == Role.DATA))
        known = min(data + max(_CONDITIONING, int(_CONDITIONING_SHARE * data)), len(points))
        order = np.append(np.arange(data), data + maximin(points[data:], after=points[:data])[0])
        sites = PlanInput(points[order[:known]], roles[order[:known]], as_part=True)
        self.plan = checked_plan(method, sites)
        planned = order[self.plan.order]
        self.row_of_site = first[planned]
        self.extension, further = None, order[:0]
        if known < len(points):
            count = _NEIGHBORS + 2 * round(_MORE_NEIGHBORS * method._detail() / 2)
            self.extension = SequentialSimulation(points[order], data, known, count)
            order = order[self.extension.order]
            further = order[known:]
        site_of_group = np.empty(len(first), np.int64)
        site_of_group[np.append(planned, further)] = np.arange(len(first))
        self.site_of_row = site_of_group[group]
        #: For the extension: the row of each of its sites, and the plan's site of each known one.
        self.extension_rows, self.known_sites = first[order], site_of_group[order[:known]]


class ExtendedSum:
    """The sum of `terms` at rows with these `roles`. Some are `fields`, by their place in `terms`.

    Its numbers are packed as a `Sum`'s, and end with those of each field's kernel.
    """

    def __init__(
        self, terms: Sequence[Term], roles: Ints, fields: dict[int, tuple[ExtendedLayout, Kernel]]
    ) -> None:
        self.terms, self.row_roles, self.fields = list(terms), roles, fields
        self.data_count = count = int(np.sum(roles == Role.DATA))
        at_data = []
        for (part, corners, weights), first_row, copies in terms:
            rows = slice(count - first_row)
            at_data.append(Term(Projector(part, corners[rows], weights[rows]), 0, copies))
        self.at_data = Sum(at_data, roles[:count])
        self.white_length = self.at_data.white_length


class ExtendedFactor:
    """Has those methods of a `SumFactor` that draw new rows."""

    def __init__(
        self, layout: ExtendedSum, problem: Problem, state: Floats | None, signed: bool
    ) -> None:
        self._layout, self._noise = layout, problem.noise
        pieces, terms, count = packing.unpack(problem.values), layout.terms, layout.data_count
        values, rest = pieces[: len(terms)], iter(pieces[len(terms) :])
        self._loadings = [next(rest).reshape(-1, t.copies) if t.copies else None for t in terms]
        at_data = [
            loadings[: count - term.first_row].ravel()
            for term, loadings in zip(terms, self._loadings, strict=True)
            if loadings is not None
        ]
        problem = problem._replace(values=packing.pack(values + at_data), noise=self._noise[:count])
        fresh, fields = state is None or not len(state), layout.fields.values()
        sizes = [field.extension.state_size if field.extension else 0 for field, _ in fields]
        sizes.insert(0, SumFactor.state_size(layout.at_data, problem))
        self.state = np.empty(sum(sizes)) if state is None or fresh else state
        own, *others = np.split(self.state, np.cumsum(sizes)[:-1])
        self._at_data = SumFactor(
            layout.at_data, problem._replace(room=own), None if fresh else own, signed
        )
        self.ok, self.singular = self._at_data.ok, self._at_data.singular
        self._states = dict(zip(layout.fields, others, strict=True))
        for (field, kernel), numbers, kept in zip(fields, rest, others, strict=True):
            if field.extension and self.ok:
                if fresh:
                    field.extension.regress(*kernel(numbers, field.extension_rows), kept)
                self.ok = field.extension.is_valid(kept)

    @property
    def new_rows(self) -> slice:
        return slice(self._layout.data_count, None)

    def draw_new(self, B: Floats, Z: Floats, spare: Floats) -> Floats:
        layout, count = self._layout, self._layout.data_count
        latents, first = self._at_data.draw_latents(B[:, :count], Z), 0
        draws = np.sqrt(self._noise[count:]) * spare[:, count:]
        for index, (term, loadings) in enumerate(zip(layout.terms, self._loadings, strict=True)):
            (part, corners, weights), new = term.projector, slice(count - term.first_row, None)
            for copy in range(max(term.copies, 1)):
                own, first = latents[:, first : first + part.size], first + part.size
                if len(corners[new]):
                    own = part.to_sites(own)
                    own = self._extended(index, own, Z, copy) if index in layout.fields else own
                    read = np.einsum("rnc,nc->rn", own[:, corners[new]], weights[new])
                    draws += read if loadings is None else read * loadings[new, copy]
        return draws

    def _extended(self, index: int, planned: Floats, Z: Floats, copy: int) -> Floats:
        """Return one `copy` of a term's field at all its sites, given those of its plan."""
        field, _ = self._layout.fields[index]
        if (extension := field.extension) is None:
            return planned
        white = seeded_noise(Z, len(extension.order) - extension.known, index + 1, copy)
        whole = extension.extend(self._states[index], planned[:, field.known_sites], white)
        whole[:, : extension.known] = planned
        return whole
