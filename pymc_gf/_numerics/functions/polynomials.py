"""Monomials in several variables."""

import itertools

import numpy as np

from ..jit import Floats, Ints


def exponents(dim: int, count: int) -> Ints:
    """Return the exponents of the first `count` monomials, by degree and with pure powers first."""
    found: list[Ints] = []
    for degree in itertools.count():
        terms = itertools.combinations_with_replacement(range(dim), degree)
        powers = (np.bincount(np.array(term, int), minlength=dim) for term in terms)
        found += sorted(powers, key=np.count_nonzero)
        if len(found) >= count:
            break
    return np.array(found[:count])


def monomials(points: Floats, powers: Ints) -> Floats:
    """Return each monomial, on a new first axis, at `points` of shape ``(..., d)``."""
    values, index = np.ones((len(powers), *points.shape[:-1])), {}
    for row, power in enumerate(powers):
        index[tuple(power)] = row
        if row:
            axis = power.argmax()
            lower = index[tuple(power - (np.arange(len(power)) == axis))]
            np.multiply(values[lower], points[..., axis], out=values[row])
    return values
