"""The split of a kernel into *components*, each of which has one geometry.

A kernel is first multiplied out into a sum of products. Factors of finite rank then become
*loadings*: ``Linear * field`` is ``x f(s)``, a field with a coefficient in each row. Products that
are left with the same coordinates and no loadings are one component.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorLike

from ..._geometry.coordinates import Geometry
from ..._methods.method import Method
from ..._numerics.jit import Floats
from ..kernels import adapter
from ..kernels.algebra import as_factors, combined, is_scaling
from ..kernels.geometry import geometry_of_sum
from ..kernels.low_rank import LowRank
from ..ops.pairs import AllPairs
from ..pymc_internals import factors_of
from ..tools.evaluate import present_shape
from ..tools.reference import Reference, is_diagonal
from ..tools.tensors import Tensor, as_float64
from ..types import Kernel, Operand
from .part_kernel import PartKernel

# The most products that a kernel is multiplied out into.
_MOST_PRODUCTS = 64
# A field's copies cost the cube of their number. Beyond these, factors stay in the field.
_MOST_COPIES, _MOST_OUTPUTS = 16, 6


@dataclass(frozen=True, eq=False)
class Product:
    """Some scalars times some kernels, its `factors`."""

    scalars: tuple[TensorLike, ...] = ()
    factors: tuple[Kernel, ...] = ()

    def __mul__(self, other: "Product") -> "Product":
        return Product(self.scalars + other.scalars, self.factors + other.factors)

    @property
    def amplitude(self) -> Tensor:
        return math.prod(map(adapter.scalar, self.scalars), start=as_float64(1.0))

    @property
    def kernel(self) -> Kernel:
        if not self.factors:
            return cov.Constant(self.amplitude)
        if len(self.factors) == 1 and not self.scalars:
            return self.factors[0]
        return combined(cov.Prod, [*self.factors, *self.scalars])

    @property
    def has_rank(self) -> bool:
        """Whether it holds an estimate of low rank, whose white noise has that length."""
        return any(isinstance(factor, LowRank) for factor in self.factors)

    @property
    def has_part_kernel(self) -> bool:
        return any(isinstance(factor, PartKernel) for factor in self.factors)


def products_of(cov_funcs: Sequence[Kernel]) -> list[Product]:
    """Return the products whose sum is that of `cov_funcs`, without their white parts."""
    return [product for kernel in cov_funcs for product in _multiplied_out(kernel)]


def _multiplied_out(kernel: Operand) -> list[Product]:
    if not isinstance(kernel, cov.BaseCovariance):
        return [Product((kernel,))]
    kind = adapter.kind_of(kernel)
    if adapter.is_white(kernel):
        return []
    if kind is cov.Constant:
        return [Product((kernel.c,))]
    if kind is cov.Add:
        return products_of(factors_of(kernel))
    if (factors := as_factors(kernel)) is not None:
        sums = [_multiplied_out(factor) for factor in factors]
        if math.prod(map(len, sums)) <= _MOST_PRODUCTS:
            return [math.prod(choice, start=Product()) for choice in itertools.product(*sums)]
    return [Product((), (kernel,))]


def without(whole: list[Product], some: list[Product], width: int) -> list[Product]:
    """Return products whose sum is that of `whole` less that of `some`."""
    X = pt.tensor(dtype="float64", shape=(None, width))
    pairs = AllPairs(X.shape[0] // 2, X.shape[0] // 2)

    def same(one: Product, other: Product) -> bool:
        pieces = ([id(piece) for piece in p.scalars + p.factors] for p in (one, other))
        if next(pieces) == next(pieces):
            return True
        if one.has_part_kernel or other.has_part_kernel:
            return False
        return equal_computations(
            *([adapter.pair_values([p.kernel], X, pairs)] for p in (one, other))
        )

    rest = list(whole)
    for product in some:
        match = next((other for other in rest if same(product, other)), None)
        if match is None:
            # It is not written as a summand, so only the difference of the kernels is known.
            taken = [(Product((-1.0,)) * product).kernel for product in some]
            every = [product.kernel for product in whole] + taken
            return [Product((), (combined(cov.Add, every),))]
        rest.remove(match)
    return rest


@dataclass(frozen=True, eq=False)
class Loading:
    """A factor ``at(X) @ at(X).T`` of a kernel, of this `rank`."""

    rank: int
    at: Callable[[Tensor], Tensor]
    #: The columns that it reads, if it is `Linear`.
    linear_in: frozenset[int] | None = None


@dataclass(frozen=True, eq=False)
class Component:
    """The sum of some `products` of one geometry, times some `loadings`."""

    products: tuple[Product, ...]
    loadings: tuple[Loading, ...] = ()

    @property
    def kernels(self) -> list[Kernel]:
        return [product.kernel for product in self.products]

    @property
    def factors(self) -> list[Kernel]:
        return [factor for product in self.products for factor in product.factors]

    def columns(self, width: int) -> set[int]:
        return adapter.columns_of(self.factors, width)

    @property
    def is_constant(self) -> bool:
        return not self.factors

    def lone_factor(self, *kinds: type) -> Kernel:
        """Return the kernel that the products come to, but for scalars, if it is of these kinds."""
        first, *others = self.products
        if others or len(first.factors) != 1:
            return None
        return first.factors[0] if adapter.kind_of(first.factors[0]) in kinds else None

    @property
    def is_field(self) -> bool:
        """Whether it needs a method."""
        return not (self.is_constant or self.lone_factor(cov.Coregion, PartKernel))

    def loadings_at(self, X: Tensor) -> Tensor:
        """Return the products of one column from each loading, of shape ``(n, rank)``."""
        first, *others = (as_float64(loading.at(X)) for loading in self.loadings)
        for other in others:
            first = (first[:, :, None] * other[:, None]).reshape((X.shape[0], -1))
        return first


def _loading_of(factor: Kernel, others: Sequence[Kernel], width: int) -> Loading | None:
    """Return `factor` as a loading, if it is best taken as one beside these `others`."""
    kind, columns = adapter.kind_of(factor), adapter.used_columns(factor, width)
    if kind is cov.Linear:
        rank = len(factor.active_dims)
        return Loading(rank, lambda X: adapter.active(factor, X) - factor.c, frozenset(columns))
    if kind is LowRank:
        return Loading(factor.rank, factor.features)
    if is_scaling(factor):
        # A function of the field's own place changes its amplitude, and not what is near.
        if columns <= adapter.columns_of(others, width):
            return None
        return Loading(1, lambda X: adapter.scale_of(factor, X)[:, None] + 0 * X[:, :1])
    if kind is cov.Coregion and others:
        B, count = as_float64(factor.B), present_shape(as_float64(factor.B))[0]
        is_mesh = any(isinstance(other, PartKernel) for other in others)
        if count is not None and (is_mesh or (count <= _MOST_OUTPUTS and not is_diagonal(B))):
            root = pt.linalg.cholesky(B + pt.diag(1e-9 * B.diagonal() + 1e-100))
            return Loading(count, lambda X: root[adapter.labels_of(factor, X)])
    return None


def _with_loadings(product: Product, width: int) -> Component:
    def is_plain(factor: Kernel) -> bool:
        finite = adapter.kind_of(factor) in (cov.Linear, LowRank, cov.Coregion)
        return not (finite or is_scaling(factor))

    plain = [factor for factor in product.factors if is_plain(factor)]
    kept, loadings = [], list[Loading]()
    for factor in product.factors:
        loading = None if is_plain(factor) else _loading_of(factor, plain, width)
        copies = math.prod([one.rank for one in [*loadings, loading] if one is not None])
        if loading is None or (plain and copies > _MOST_COPIES and not product.has_part_kernel):
            kept.append(factor)
        else:
            loadings.append(loading)
    return Component((Product(product.scalars, tuple(kept)),), tuple(loadings))


def splits(method: Method) -> bool:
    """Say whether `method` gives each summand its own geometry. A given `metric` is one for all."""
    return method._can_be_part and method._geometric and method.metric is None


def components_of(
    method: Method, products: Sequence[Product], X_now: Floats, reference: Reference
) -> list[Component]:
    """Return the components of a sum of `products`, judged at the `reference` values."""
    width = X_now.shape[1]
    if not splits(method):
        # There is one component for each mesh field, and one for all the rest.
        apart = [_with_loadings(product, width) for product in products if product.has_part_kernel]
        rest = tuple(product for product in products if not product.has_part_kernel)
        return [Component(rest), *apart] if rest else apart
    single = [_with_loadings(product, width) for product in products]
    fields = [one for one in single if one.is_field and not one.loadings]
    if len(fields) < 2:
        return single
    groups: list[tuple[set[int], Geometry, list[Product]]] = []
    for field in fields:
        columns, geometry = field.columns(width), geometry_of_sum(field.kernels, X_now, reference)
        for their_columns, theirs, members in groups:
            if columns == their_columns and geometry.shares_coordinates(theirs):
                members.extend(field.products)
                break
        else:
            groups.append((columns, geometry, list(field.products)))
    joined = [Component(tuple(members)) for _, _, members in groups]
    return joined + [one for one in single if one not in fields]


def is_one_field(components: Sequence[Component], X_now: Floats) -> bool:
    """Say whether there is one field, with at most a constant and a trend in its own columns."""
    width = X_now.shape[1]
    main = [one for one in components if not one.is_constant]
    if len(main) > 1 or any(one.loadings or one.lone_factor(PartKernel) for one in main):
        return False
    if main and not main[0].is_field and np.ptp(X_now[:, list(main[0].columns(width))]) > 256:
        return False
    own = main[0].columns(width) if main else set()
    trends = [loading for one in components if one.is_constant for loading in one.loadings]
    return all(trend.linear_in is not None and trend.linear_in <= own for trend in trends)
