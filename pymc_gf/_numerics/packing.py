"""Several vectors as one: their number, the length of each, and then their entries.

An Op has a fixed list of inputs, and so takes a varying number of tensors in this form.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .jit import Floats
from .pairs import running_total


def header_length(packed: Floats) -> int:
    """Return how many numbers come before the entries."""
    return 1 + int(packed[0])


def pack(vectors: Sequence[Floats]) -> Floats:
    """Return the one vector that holds these."""
    return np.concatenate([[len(vectors), *map(len, vectors)], *vectors])


def unpack(packed: Floats) -> list[Floats]:
    """Return views of the vectors."""
    head = header_length(packed)
    return [packed[i:j] for i, j in pairwise(head + running_total(packed[1:head]))]
