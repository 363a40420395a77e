"""The entries of an operator in periodic spline wavelets, in near-linear time.

A wavelet's vanishing moments hide all but the splines near it. So only a *band* of the operator is
needed in the splines of each level: ``band[k, s]`` is its entry for the splines ``k`` and
``k + s``. From that follow each wavelet's entries with its own level and all coarser ones. The
*top* level is the coarsest that has a band, which there reaches halfway round. Every step is a
linear map, with a transpose for the reverse pass.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.functions.splines import SplineWavelets, decimation, pieces
from .._numerics.jit import Floats, Ints

# In splines: how far beyond its own length a wavelet sees.
_SIGHT = 24


class _Convolution(NamedTuple):
    """``out[k] = sum(rows[stride * k + first + t] @ taps[t])``, round the loop."""

    taps: Floats
    stride: int
    first: int

    def _read(self, size: int) -> Any:
        starts = np.arange(0, size, self.stride) + self.first
        return (((starts + t) % size, tap) for t, tap in enumerate(self.taps))

    def __call__(self, rows: Floats) -> Any:
        return sum(rows[read] @ tap for read, tap in self._read(len(rows)))

    def transposed(self, bar: Floats) -> Floats:
        rows = np.zeros((len(bar) * self.stride, self.taps.shape[1]))
        for read, tap in self._read(len(rows)):
            rows[read] += bar @ tap.T
        return rows


def _filtering(mask: Floats, first: int, reach: int, offsets: Ints, stride: int = 2) -> Floats:
    """Return the matrix of ``out[o] = sum(mask[t] * x[stride * o + first + t])``.

    `x` runs from `-reach` to `reach`, and is zero beyond. The result is at these `offsets`.
    """
    t = np.arange(-reach, reach + 1)[:, None] - stride * offsets - first
    return np.where((t >= 0) & (t < len(mask)), mask[t.clip(0, len(mask) - 1)], 0.0)


class Shape(NamedTuple):
    """The levels that have bands, from the finest to the top, and how far each band reaches."""

    levels: range
    reaches: list[int]
    sight: int  #: How far a wavelet sees from its middle.

    @classmethod
    def of(cls, wavelets: SplineWavelets) -> "Shape":
        sight = _SIGHT + len(wavelets.high)
        reach = sight + len(wavelets.high) // 2 + 1
        top = min((2 * reach).bit_length(), wavelets.depth)
        reaches = [reach] * (wavelets.depth - top) + [1 << (top - 1)]
        return cls(range(wavelets.depth, top - 1, -1), reaches, sight)


def _mirror(size: int, reach: int) -> Ints:
    """Return where a flat band has the entries of each spline, from `-reach` to `reach`."""
    k, s = np.arange(size)[:, None], np.arange(-reach, reach + 1)
    return (k + np.minimum(s, 0)) % size * (reach + 1) + np.abs(s)


def _gathered_back(index: Ints, bar: Floats, shape: tuple[int, int]) -> Floats:
    return np.bincount(index.ravel(), bar.ravel(), shape[0] * shape[1]).reshape(shape)


class KernelBands:
    """The bands of an integral operator, from its kernel at some pairs of `nodes`.

    The finest comes from quadrature on each piece. A coarser band takes its near half from the one
    before, and its far half, where the kernel is smooth, from quadrature on its own pieces.
    """

    def __init__(self, wavelets: SplineWavelets) -> None:
        self._shape, order, low = Shape.of(wavelets), wavelets.order, wavelets.low
        reach = self._shape.reaches[0]
        self._near = near = (reach - order) // 2 + 1
        taps = [w * _filtering(low, -t, reach, np.arange(near)) for t, w in enumerate(low)]
        self._refine, nodes = _Convolution(np.array(taps), 2, 0), []
        self._offsets, self._quadrature = list[Ints](), list[_Convolution]()
        for level, reach in zip(self._shape.levels, self._shape.reaches, strict=True):
            finest = level == wavelets.depth
            places, weights = pieces(order, order + 2 - finest)
            nodes.append((np.arange(1 << level)[:, None] + places) / (1 << level))
            least = 0 if finest else near
            offsets, s = np.arange(least - order + 1, reach + order), np.arange(reach + 1)
            # Piece a of spline k meets piece b of spline k + s at the offset s + b - a.
            a, b = np.arange(order)[:, None, None, None], np.arange(order)[:, None, None]
            meets = (offsets[:, None] == s + b - a) & (s >= least)
            taps = np.einsum("abos,ap,bq->aopqs", meets, weights, weights) / (1 << level)
            self._offsets.append(offsets)
            self._quadrature.append(_Convolution(taps.reshape(order, -1, reach + 1), 1, 0))
        self._counts = [own.shape[1] for own in nodes]
        #: As fractions of the loop, the finest level's first.
        self.nodes = np.concatenate([own.ravel() for own in nodes])

    def pairs(self, most: float = np.inf) -> Any:
        """Yield the two nodes of all pairs, in runs of about this many at `most`."""
        first = 0
        for level, offsets, q in zip(self._shape.levels, self._offsets, self._counts, strict=True):
            size, runs = 1 << level, int((1 << level) * len(offsets) * q * q // most) + 1
            for cells in np.array_split(np.arange(size, dtype=np.int32), runs):
                one = q * cells[:, None, None, None] + np.arange(q)[:, None]
                other = q * ((cells[:, None] + offsets) % size)[..., None, None] + np.arange(q)
                yield [first + end.ravel() for end in np.broadcast_arrays(one, other)]
            first += size * q

    def __call__(self, values: Floats) -> list[Floats]:
        bands: list[Floats] = []
        for level, quadrature in zip(self._shape.levels, self._quadrature, strict=True):
            own, values = np.split(values, [quadrature.taps.shape[1] << level])
            band = quadrature(own.reshape(1 << level, -1))
            if bands:
                finer = bands[-1].ravel()[_mirror(2 << level, self._shape.reaches[0])]
                band[:, : self._near] = self._refine(finer)
            bands.append(band)
        return bands

    def transposed(self, bars: list[Floats]) -> Floats:
        for k in reversed(range(1, len(bars))):
            finer = self._refine.transposed(bars[k][:, : self._near])
            index = _mirror(len(finer), self._shape.reaches[0])
            bars[k - 1] = bars[k - 1] + _gathered_back(index, finer, bars[k - 1].shape)
        each = zip(self._quadrature, bars, strict=True)
        return np.concatenate([quadrature.transposed(bar).ravel() for quadrature, bar in each])


class CirculantBands:
    """The bands of an operator that no shift changes, from its eigenvalues in the finest splines.

    Those are at the frequencies ``arange(size) / size - 0.5``.
    """

    def __init__(self, wavelets: SplineWavelets) -> None:
        self._shape, low = Shape.of(wavelets), wavelets.low
        mask, self._signs = np.convolve(low, low), (-1.0) ** np.arange(1 << wavelets.depth)
        self._coarsen = [decimation(mask, 1 - len(low), 1 << j) for j in self._shape.levels]

    def __call__(self, eigenvalues: Floats) -> list[Floats]:
        row, bands = self._signs * np.fft.ifft(eigenvalues).real, []
        for coarsen, reach in zip(self._coarsen, self._shape.reaches, strict=True):
            bands.append(np.tile(row[: reach + 1], (len(row), 1)))
            row = coarsen @ row
        return bands

    def transposed(self, bars: list[Floats]) -> Floats:
        row = np.zeros(len(bars[-1]) // 2)
        for coarsen, bar in zip(self._coarsen[::-1], bars[::-1], strict=True):
            row = coarsen.T @ row
            row[: bar.shape[1]] += bar.sum(axis=0)
        return np.fft.ifft(self._signs * row).real


class _Stage(NamedTuple):
    """From some wavelets' entries with the splines of one level to those with the next coarser."""

    odd: Any  #: Which wavelets have their middle at an odd spline.
    #: For even and odd ones: to the next splines, and after those to this level's functions.
    maps: Floats
    splines: int  #: How many of the results are the former.
    entries: Ints  #: The entries of the pattern that it gives,
    places: Ints  #: and their places in its flat result.


class Assembly:
    """From bands to the entries at these `rows` and `columns`, which lie below the diagonal."""

    def __init__(self, wavelets: SplineWavelets, rows: Ints, columns: Ints) -> None:
        self._shape, self._wavelets, self._count = Shape.of(wavelets), wavelets, len(rows)
        (levels, reaches, sight), high = self._shape, wavelets.high
        seen, middle = np.arange(-sight, sight + 1), len(high) // 2
        taps = [_filtering(high[[t]], middle - t, reaches[0], seen, 1) for t in range(len(high))]
        self._to_wavelets = _Convolution(np.array(taps), 2, wavelets.first)
        self._stages = [self._stages_of(level, rows, columns) for level in levels[:-1]]
        size, self._top = 1 << levels[-1], np.flatnonzero(rows < 1 << levels[-1])
        self._top_ends = rows[self._top], columns[self._top]
        self._synthesis = wavelets.synthesis_on(levels[-1]).toarray()
        apart = (np.arange(size) - np.arange(size)[:, None] + size // 2) % size
        self._to_dense = np.take_along_axis(_mirror(size, size // 2), apart, 1)

    def _stages_of(self, level: int, rows: Ints, columns: Ints) -> list[_Stage]:
        wavelets, count, reach, stages = self._wavelets, 1 << (level - 1), self._shape.sight, []
        low, high = wavelets.low, wavelets.high
        own = np.flatnonzero((count <= rows) & (rows < 2 * count))
        column_levels = wavelets.levels[columns[own]]
        middle = 2 * np.arange(count) + wavelets.first + len(high) // 2
        for coarser in range(level, wavelets.coarsest, -1):
            odd, middle, size = middle % 2 > 0, middle // 2, 1 << (coarser - 1)
            new_reach = (reach + len(high)) // 2 + 1
            offsets = np.arange(-new_reach, new_reach + 1)
            # On a short loop, several offsets are one function.
            fold = np.eye(min(size, len(offsets)))[np.arange(len(offsets)) % size]
            maps = []
            for parity in (0, 1):
                splines = _filtering(low, -parity, reach, offsets)
                details = _filtering(high, wavelets.first - parity, reach, offsets)
                maps.append(np.hstack([splines, splines @ fold, details @ fold]))
            is_last = coarser == wavelets.coarsest + 1
            entries = own[(column_levels == coarser) | (is_last & (column_levels < coarser))]
            k, column = rows[entries] - count, columns[entries]
            offset = (column - middle[k] + new_reach) % size
            places = k * maps[0].shape[1] + len(offsets) + (column >= size) * fold.shape[1] + offset
            seen, reach = offset < fold.shape[1], new_reach
            stages.append(_Stage(odd, np.array(maps), len(offsets), entries[seen], places[seen]))
        return stages

    def __call__(self, bands: list[Floats]) -> Floats:
        entries, reach = np.zeros(self._count), self._shape.reaches[0]
        for band, stages in zip(bands, self._stages, strict=False):
            seen = self._to_wavelets(band.ravel()[_mirror(len(band), reach)])
            for stage in stages:
                found = _by_parity(seen, stage.odd, stage.maps)
                entries[stage.entries], seen = (
                    found.ravel()[stage.places],
                    found[:, : stage.splines],
                )
        dense = self._synthesis @ bands[-1].ravel()[self._to_dense] @ self._synthesis.T
        entries[self._top] = dense[self._top_ends]
        return entries

    def transposed(self, bar: Floats) -> list[Floats]:
        bars, (size, reach) = [], (len(self._synthesis), self._shape.reaches[0])
        for stages in self._stages:
            seen: Any = 0.0
            for stage in reversed(stages):
                found = np.zeros((len(stage.odd), stage.maps.shape[2]))
                found.ravel()[stage.places], found[:, : stage.splines] = bar[stage.entries], seen
                seen = _by_parity(found, stage.odd, stage.maps.swapaxes(1, 2))
            whole = self._to_wavelets.transposed(seen)
            bars.append(_gathered_back(_mirror(len(whole), reach), whole, (len(whole), reach + 1)))
        top = sparse.coo_array((bar[self._top], self._top_ends), (size, size))
        dense = self._synthesis.T @ (top @ self._synthesis)
        return [*bars, _gathered_back(self._to_dense, dense, (size, size // 2 + 1))]


def _by_parity(rows: Floats, odd: Any, maps: Floats) -> Floats:
    found = np.empty((len(rows), maps.shape[2]))
    found[~odd], found[odd] = rows[~odd] @ maps[0], rows[odd] @ maps[1]
    return found
