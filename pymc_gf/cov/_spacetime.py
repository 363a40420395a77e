"""Kernels in space and time."""

from pytensor.tensor import TensorLike

from .._graph.kernels import adapter, geometry
from .._graph.kernels.matern import correlation
from .._graph.ops.pairs import PairSet
from .._graph.tools.tensors import Tensor, safe_power
from ._base import Dims, PairKernel, limited


class Gneiting(PairKernel):
    r"""Gneiting's non-separable space-time kernel. Time is the last active column.

    At a lag of :math:`h` in space and :math:`u` in time, with :math:`M_\nu` the `Matern`
    correlation,

    .. math:: k(h, u) = \psi^{-\tau} M_\nu\Bigl(\frac{\|h\|}{\ell_s\, \psi^{\beta / 2}}\Bigr),
        \qquad \psi = 1 + (|u| / \ell_t)^{2\alpha}.

    Parameters
    ----------
    input_dim : int
        The columns of ``X``: :math:`d` of space and one of time.
    ls_space : scalar or shape (d,)
    ls_time : scalar
    alpha : scalar, default 0.5
        The smoothness in time: above zero and at most 1.
    beta : scalar, default 0.5
        The interaction, from 0, which is separable, to 1.
    nu : scalar, default 0.5
        The smoothness in space. The default is the exponential.
    tau : scalar, optional
        The decay in time: at least :math:`\beta d / 2`, and by default :math:`d / 2`.
    active_dims : sequence of int, optional

    Examples
    --------
    >>> import pymc_gf as gf
    >>> cov = gf.cov.Gneiting(3, ls_space=200.0, ls_time=2.0)
    >>> gp = gf.Marginal(cov_func=cov, method=gf.SparseCholesky())
    """

    def __init__(
        self,
        input_dim: int,
        ls_space: TensorLike,
        ls_time: TensorLike,
        alpha: TensorLike = 0.5,
        beta: TensorLike = 0.5,
        nu: TensorLike = 0.5,
        *,
        tau: TensorLike | None = None,
        active_dims: Dims = None,
    ) -> None:
        super().__init__(input_dim, active_dims)
        d = self.n_dims - 1
        if d < 1:
            raise ValueError("Gneiting has one active column. Give columns of space, then time.")
        self.ls_space = limited(ls_space, "ls_space", scalar=False)
        adapter.check_lengthscales(self, self.ls_space, d)
        self.ls_time, self.nu = limited(ls_time, "ls_time"), limited(nu, "nu")
        self.alpha = limited(alpha, "alpha", high=1)
        self.beta = limited(beta, "beta", high=1, closed=True)
        self.tau = limited(d / 2 if tau is None else tau, "tau", self.beta * d / 2, closed=True)

    def _at_pairs(self, X: Tensor, pairs: PairSet) -> adapter.Term:
        points = adapter.active(self, X)

        def over_psi(power: Tensor) -> Tensor:
            def profile(u: Tensor) -> Tensor:
                return (1 + safe_power(u / self.ls_time**2, self.alpha)) ** -power

            return pairs.radial(points[:, -1:], profile)

        space = adapter.tabulated(lambda u: u, points[:, :-1], self.ls_space)
        stretched = adapter.evaluated(space, pairs) * over_psi(self.beta)
        return over_psi(self.tau) * correlation(stretched, self.nu)


@geometry.rule_for(Gneiting)
def _axes(kernel: Gneiting, scope: geometry.KernelScope) -> geometry.Weights:
    ls_space, ls_time = scope.reference.values([kernel.ls_space, kernel.ls_time])
    in_space = scope.unit(lambda h: correlation(h**2, kernel.nu))
    in_time = scope.unit(lambda u: (1 + safe_power(u**2, kernel.alpha)) ** -kernel.tau)
    space, time = scope.select(kernel.active_dims[:-1]), scope.select(kernel.active_dims[-1:])
    return space.lines(ls_space * in_space) | time.lines(ls_time * in_time)
