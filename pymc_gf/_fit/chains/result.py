"""From a sampler to what `gf.fit` returns: chains that have mixed, or else all that exists."""

import logging
import math
import warnings
from typing import Any

import numpy as np

from ..._processes.base.provenance import stamp
from ..progress import announce
from ..stages import Prepared
from . import convergence
from .running import Chains, Run

#: All runs together take at most so many times the steps of the first.
_BUDGET = 30
# A longer run aims at so many times the effective draws that it needs, since those are estimates.
_MARGIN = 2
# The most steps for each draw of the second run, whose further moves may be all that is needed.
_SECOND_RUN = 3

_log = logging.getLogger("pymc")


class Result:
    """Its `idata` is whole at every moment, or else None."""

    def __init__(self, run: Run, prepared: Prepared, posterior_attributes: dict[str, Any]) -> None:
        self._run, self._prepared, self._chains = run, prepared, Chains(run, prepared)
        self._stamps, self._evaluations = posterior_attributes, prepared.attributes["evaluations"]
        self.idata: Any = None

    def sample(self, tune: int, rng: np.random.Generator) -> None:
        """Run the chains, and again with more steps for each draw for as long as they mix badly."""
        run, thin, left, mixing = self._run, 1, _BUDGET, None
        while True:
            idata = self._chains.sample(tune, thin, rng)
            sizes = idata.posterior.sizes
            if sizes["chain"] * sizes["draw"] < run.chains * run.draws:
                self._keep(idata if self.idata is None else None, tune, thin)
                raise KeyboardInterrupt
            self._keep(idata, tune, thin)
            if run.keywords.get("compute_convergence_checks", True):
                announce("Judging the chains")
                mixing = convergence.mixing_of(idata.posterior, self._chains.deferred.shapes)
            left -= thin
            # A second run would write over the user's own trace.
            if not (mixing and mixing.poor) or left < _MARGIN * thin or self._chains.has_own_trace:
                break
            self._note(converged=0)
            most = min(_SECOND_RUN, left) if thin == 1 else left
            thin = min(math.ceil(_MARGIN * thin * mixing.shortfall), most)
        self._judge(mixing, thin)

    def salvage(self, error: BaseException) -> None:
        """Make `idata` hold the draws that were finished when this `error` came, if any were."""
        if self.idata is None:
            self._keep(self._chains.finished(), 0, 1)
        if self.idata is None:
            return
        if not self.idata.sample_stats.attrs.get("converged"):
            self._note(converged=0)
        sizes = self.idata.posterior.sizes
        kept = f"The {sizes['chain'] * sizes['draw']:,} finished draws are kept"
        if isinstance(error, KeyboardInterrupt):
            _log.warning(f"gf.fit was interrupted. {kept}.")
        else:
            self._note(error=repr(error))
            warnings.warn(f"gf.fit failed with {error!r}. {kept}.", stacklevel=3)

    def release(self) -> None:
        """Free the engine's memory, which deferred variables would keep alive."""
        if (latent := self._prepared.target.latent) is not None:
            latent.problem.release()

    def _keep(self, idata: Any, tune: int, thin: int) -> None:
        """Describe the draws in `idata`, if there are any, and make them the result."""
        if idata is None:
            return
        stats, prepared = idata.sample_stats, self._prepared
        if prepared.route != "short cut" and len(prepared.target.start):
            # Tuning is taken to cost as much a step as the rest.
            steps = stats.sizes["chain"] * (thin * (stats.sizes["draw"] + tune) + 1)
            self._evaluations += int(steps * (1 + stats["gradients"].values.mean()))
            if prepared.target.latent is None and prepared.sampler.is_exact:
                # Only then is the sampler's density the model's own.
                stats["lp"] = stats["log_marginal"]
        stamp(idata.posterior, self._run.model)
        idata.posterior.attrs.update(self._stamps)
        own = {"evaluations": self._evaluations, "steps_a_draw": thin}
        self._write(idata, prepared.attributes | own)
        self.idata = idata
        self._chains.release()

    def _note(self, **attributes: Any) -> None:
        self._write(self.idata, attributes)

    def _write(self, idata: Any, attributes: dict[str, Any]) -> None:
        idata.sample_stats.attrs.update(attributes)
        # A `ZarrTrace` has written its own copy of the statistics.
        if (stored := getattr(self._run.keywords.get("trace"), "sample_stats", None)) is not None:
            stored.attrs.update({name: np.asarray(v).tolist() for name, v in attributes.items()})

    def _judge(self, mixing: convergence.Mixing | None, thin: int) -> None:
        faults = convergence.faults_of(self.idata.sample_stats, self._prepared)
        if faults or mixing is not None:
            self._note(converged=int(not faults and not (mixing and mixing.poor)))
        if mixing and mixing.poor:
            steps = f", even with {thin} steps for each draw" * (thin > 1)
            warnings.warn(
                f"The chains have not mixed in {', '.join(mixing.poor)}{steps}. Do not rely on "
                "these draws. Take more, or give firmer priors.",
                stacklevel=4,
            )
        if faults:
            exact = self._prepared.route != "short cut"
            risk = "The chain is exact, but may mix badly" if exact else "The draws may be off"
            warnings.warn(
                f"The posterior is too far from Gaussian for gf.fit: {'; '.join(faults)}. {risk}. "
                "Use `pm.sample`, or firmer priors.",
                stacklevel=4,
            )
