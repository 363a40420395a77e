"""The plan of `Wavelet`: a pattern that is thinned once, for a whole family of kernels."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..._algebra.elimination import Dissection, dissect
from ..._numerics import pair_values
from ..._numerics.jit import Floats, Ints
from ..._numerics.recycling import Recycler
from ..plan import Plan, Role, single_entries
from .assembly import Assembler, Pattern
from .basis import Basis
from .blocks import CORE, RIM, WIDE

# The noise variance that the core is chosen for, and how much finer the wide pattern is.
_CORE_NOISE, _WIDER = 0.05, 7.0


class Structure(NamedTuple):
    used: Ints  #: Which entries of the pattern are factorised.
    dissection: Dissection


class Patterns(Plan):
    """All of the plan that its factor reads."""

    def __init__(
        self, points: Floats, roles: Ints, threshold: float, moments: int, rim: bool = True
    ) -> None:
        data = int(np.sum(roles == Role.DATA))
        self.basis = Basis(points, moments, data if data < len(roles) else None)
        self.order, self.roles = self.basis.order, roles
        self.assembler = Assembler(self.basis, threshold, rim)
        self.pairs = self.assembler.pairs
        self._threshold = threshold
        self._patterns: dict[bool, Pattern] = {}
        self._structures: dict[tuple[bool, int], Structure] = {}

    @cached_property
    def _grades(self) -> Ints:
        """Grade each entry by its largest scaled size among Matern kernels of any range."""
        points, assembler, memory = self.basis.points, self.assembler, Recycler()
        threshold = self._threshold
        long = 0.1 * max(np.linalg.norm(np.ptp(points, axis=0)), 1e-100)
        gaps = cKDTree(points).query(points[:: len(points) // 500 + 1], [5])[0]
        short = np.clip(1.5 * np.median(gaps), 1e-6 * long, long)
        grades, r = assembler.no_grades(), np.sqrt(pair_values.table_nodes(points))
        between = np.geomspace(short, long, 2 + int(np.log(long / short) / np.log(6)))
        for smooth, ls in [(0, long), *((1, ls) for ls in between)]:
            x = np.sqrt(1 + 2 * smooth) * r / ls
            values = pair_values.interpolate(
                self.pairs, points, (1 + smooth * x) * np.exp(-x), memory
            )
            variance = np.maximum(assembler.variances(values), 1e-9)
            # A coarse wavelet is far better determined, given the rest, than its variance says.
            core = (_CORE_NOISE * (variance + _CORE_NOISE)) ** -0.25 * (ls / long) ** 0.8
            wide = np.sqrt(_WIDER / variance)
            assembler.grade(
                values, grades, core / np.sqrt(3 * threshold), wide / np.sqrt(threshold)
            )
        return grades

    def pattern(self, wide: bool) -> Pattern:
        """Return the core, or the wide pattern with its rim."""
        if wide not in self._patterns:
            self._patterns[wide] = self.assembler.pattern(self._grades, RIM if wide else CORE)
        return self._patterns[wide]

    def structure(self, wide: bool, count: int) -> Structure:
        """Return the symbolic factor for the first `count` coefficients, made at its first use."""
        if (wide, count) not in self._structures:
            _, rows, columns, grades = self.pattern(wide)
            used = (grades >= WIDE) & (rows < count) & (columns < count)
            dissection = dissect(rows[used], columns[used], self.basis.places[:count])
            self._structures[wide, count] = Structure(used, dissection)
        return self._structures[wide, count]

    def footprint(self) -> float:
        # The factor's size is only known at its first use, where `Dissection` checks it.
        return 3.0 * self.pairs.start[-1]

    def blocks(self) -> tuple[Ints, Ints]:
        _, rows, columns, _ = self.pattern(False)
        by_level = np.argsort(np.argsort(self.basis.node, kind="stable"))
        return single_entries(by_level[rows], by_level[columns])
