"""Fixed, dense terms ``C.T @ C`` of a precision, such as a sum to zero.

In the sparse factor they would make everything one front, so they are added to it afterwards. That
alone may be singular. So a few latent variables are `pinned`: their diagonal entries of Q are
doubled in the sparse factor, and that is taken away afterwards too.
"""

from typing import Any, NamedTuple

from ..._numerics.jit import Ints


class Constraints(NamedTuple):
    """What a part adds to its sparse precision."""

    rows: Any  #: ``C``, a sparse matrix with a column for each latent variable.
    pinned: Ints
    pinned_entries: Ints  #: Where the part's entries have the diagonal of each of those.
