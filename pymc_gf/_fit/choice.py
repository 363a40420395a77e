"""Stage 4: the choice of a sampler, from the audit's figures and one table of thresholds."""

from typing import Literal, NamedTuple

from .._marginalize.choice import MOST_SAMPLED

Route = Literal["short cut", "exact", "nuts"]


class Thresholds:
    """Every bound on which the route depends."""

    #: A surrogate is learnt for up to so many parameters. Its regression is cubic in their number.
    surrogate_parameters = 60
    #: With more, `pm.sample` is as fast as NUTS is here.
    nuts_parameters = MOST_SAMPLED
    #: The sd of the corrected surrogate's error in log density, up to which it may stand for the
    #: true one. No mean then moves by more sds than that, and most by far fewer.
    error = 0.1
    #: The same where the true density is only estimated, since the figure then includes that noise.
    noisy_error = 0.2
    #: In nats. With a larger dependence, white noise that was drawn at central parameters does not
    #: suit the others, and a move of the parameters at fixed noise is often rejected.
    dependence = 1.0
    #: With this error, a chain that the surrogate proposes for sticks in the tails.
    hopeless_error = 2.0
    #: Below this share of accepted proposals, tens of gradients a draw by NUTS cost less.
    acceptance = 0.3


class Audit(NamedTuple):
    """How the surrogate compares with the true marginal density of the parameters."""

    draws: int
    error: float  #: The sd of the error in log density that is left after the correction.
    dependence: float  #: How much the latent variables' shape changes with the parameters.
    mean_shift: float  #: The most by which the correction moved a mean, in sds.
    sd_change: float  #: The largest share by which it changed an sd.

    @property
    def faults(self) -> str:
        """Why the short cut is not safe, in words. It is empty if the audit has passed."""
        faults = []
        if not self.error <= (Thresholds.noisy_error if self.dependence else Thresholds.error):
            size = f"by {self.error:.2f}" if self.error < float("inf") else "widely"
            faults.append(f"the surrogate's log density errs {size}")
        if not self.dependence <= Thresholds.dependence:
            size = f"by {self.dependence:.1f} nats"
            faults.append(f"the field's shape changes with the parameters ({size})")
        return "; ".join(faults)


class Diagnostics(NamedTuple):
    """All that the choice reads."""

    parameters: int
    audit: Audit | None  #: None if there is no surrogate.
    learning_error: float  #: The surrogate's error against the Laplace approximation.
    acceptance: float = 1.0  #: In a pilot run of the exact sampler, once there has been one.
    #: Whether the search ended at a maximum. If not, the audit may have looked in the wrong place.
    is_at_mode: bool = True


class Choice(NamedTuple):
    route: Route
    reason: str  #: One line for the log.


def choose_sampler(diagnostics: Diagnostics, exact: bool | None) -> Choice:
    """Return the first route whose condition holds. `exact` is the argument of `gf.fit`."""
    parameters, audit, learning_error, acceptance, is_at_mode = diagnostics
    by_nuts = "Taking the exact sampler with proposals by NUTS, since"
    if not parameters:
        return Choice("exact", "Taking the exact sampler.")
    if audit is None:
        most = Thresholds.surrogate_parameters
        return Choice("nuts", f"{by_nuts} there are more than {most} parameters.")
    faults = audit.faults or ("" if is_at_mode else "the search found no clear mode")
    if exact is False or (exact is None and not faults):
        found = f"its log density errs by {audit.error:.2f}"
        return Choice("short cut", f"Taking the short cut. After the audit's correction {found}.")
    # NUTS runs on the Laplace approximation, and so helps only if the surrogate misses that too.
    if min(audit.error, learning_error) > Thresholds.hopeless_error:
        return Choice("nuts", f"{by_nuts} the surrogate is poor.")
    # Nor does it help where the white noise holds the parameters back.
    if acceptance < Thresholds.acceptance and audit.dependence <= Thresholds.dependence:
        return Choice("nuts", f"{by_nuts} {acceptance:.0%} of the surrogate's were accepted.")
    since = "" if exact else f", since {faults}"
    return Choice("exact", f"Taking the exact sampler{since}.")
