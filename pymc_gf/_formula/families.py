"""The distributions of a response, and the links from a linear predictor to their mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from .._graph.tools.tensors import Tensor
from .._numerics.jit import Floats
from .._processes.base.tweedie import Tweedie
from . import tables
from .priors import Priors
from .terms.base import Scale


class Link(NamedTuple):
    of_mean: Callable[[Any], Any]
    inverse: Callable[[Tensor], Tensor]
    #: For a chance, its log odds, which keep their digits where it rounds to one.
    log_odds: Callable[[Tensor], Tensor] = lambda eta: eta


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta),
    "log": Link(np.log, pt.exp),
    "logit": Link(special.logit, pt.sigmoid),
    "probit": Link(
        special.ndtri,
        lambda eta: pt.erfc(-eta / np.sqrt(2)) / 2,
        lambda eta: pt.log(pt.erfcx(-eta / np.sqrt(2))) - pt.log(pt.erfcx(eta / np.sqrt(2))),
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -pt.expm1(-pt.exp(eta)),
        lambda eta: pt.exp(eta) + pt.log(-pt.expm1(-pt.exp(eta))),
    ),
}


class Response(NamedTuple):
    name: str
    y: Floats
    link: str
    trials: Any = 1
    prefix: str = ""  #: Of the names of its parameters.

    def scale(self, offset: Floats) -> Scale:
        """Only the identity has units. Under any other link, one is a large change."""
        if self.link == "identity":
            return Scale(np.mean(self.y - offset), np.std(self.y - offset))
        if (mean := np.mean(self.y) / np.mean(self.trials)) <= 0:
            raise ValueError(f"The mean of `{self.name}` is not positive. Use another link.")
        typical = (
            special.logsumexp(offset) - np.log(len(offset)) if self.link == "log" else offset.mean()
        )
        return Scale(LINKS[self.link].of_mean(mean) - typical, 1.0)


# The sd of the log of a shape or a dispersion, whose prior so spans a factor of 50 on either side.
_VAGUE = 2.0
#: A distribution and its parameters.
Observation = tuple[Any, dict[str, Any]]


def _gaussian(mu: Tensor, _: Tensor, data: Response, priors: Priors) -> Observation:
    return pm.Normal, {"mu": mu, "sigma": priors.sd("sigma", data.y.std())}


def _student_t(mu: Tensor, _: Tensor, data: Response, priors: Priors) -> Observation:
    # The prior of Juarez and Steel, "Model-based clustering of non-Gaussian panel data".
    nu = priors.add("nu", pm.Gamma, alpha=2, beta=0.1)
    return pm.StudentT, {"mu": mu, "sigma": priors.sd("sigma", data.y.std()), "nu": nu}


def _poisson(mu: Tensor, _: Tensor, data: Response, priors: Priors) -> Observation:
    return pm.Poisson, {"mu": mu}


def _negative_binomial(mu: Tensor, _: Tensor, data: Response, priors: Priors) -> Observation:
    return pm.NegativeBinomial, {"mu": mu, "alpha": priors.lognormal("alpha", 2, _VAGUE)}


def _bernoulli(_: Tensor, eta: Tensor, data: Response, priors: Priors) -> Observation:
    return pm.Bernoulli, {"logit_p": LINKS[data.link].log_odds(eta)}


def _binomial(_: Tensor, eta: Tensor, data: Response, priors: Priors) -> Observation:
    return pm.Binomial, {"n": data.trials, "logit_p": LINKS[data.link].log_odds(eta)}


def _beta(mu: Tensor, eta: Tensor, data: Response, priors: Priors) -> Observation:
    kappa = priors.lognormal(f"{data.prefix}kappa", 10, _VAGUE)
    rest = pt.sigmoid(-LINKS[data.link].log_odds(eta))
    return pm.Beta, {"alpha": kappa * mu, "beta": kappa * rest}


def _gamma(_: Tensor, eta: Tensor, data: Response, priors: Priors) -> Observation:
    alpha = priors.lognormal(f"{data.prefix}alpha", 2, _VAGUE)
    return pm.Gamma, {"alpha": alpha, "beta": alpha * pt.exp(-eta)}


def _lognormal(_: Tensor, eta: Tensor, data: Response, priors: Priors) -> Observation:
    sigma = priors.sd(f"{data.prefix}sigma", 1.0)
    return pm.LogNormal, {"mu": eta - sigma**2 / 2, "sigma": sigma}


def _tweedie(mu: Tensor, _: Tensor, data: Response, priors: Priors) -> Observation:
    p, mean = priors.add("p", pm.Uniform, (1, 2), lower=1, upper=2), data.y.mean()
    # The variance is phi * mu ** p, so phi has the units of y ** (2 - p).
    words = f"mu=(2 - p) * log({mean:.3g}), sigma={_VAGUE:g}"
    phi = priors.add("phi", pm.LogNormal, words=words, mu=(2 - p) * np.log(mean), sigma=_VAGUE)
    return Tweedie, {"mu": mu, "phi": phi, "p": p}


class Family(NamedTuple):
    #: Takes the mean, the linear predictor, the response and the priors.
    distribution: Callable[[Tensor, Tensor, Response, Priors], Observation]
    links: tuple[str, ...]  #: The first is the default.
    values: str  #: Those that it takes, in words.
    takes: Callable[[Floats, Any], Any]  #: Of the response and the trials.

    def check(self, response: pd.Series, trials: Any) -> None:
        bad = ~self.takes(response.to_numpy(), trials)
        tables.refuse_rows(
            bad, response, f"is not {self.values}", "Correct it, or choose another `family`."
        )

    def observe(self, eta: Tensor, data: Response, priors: Priors) -> Tensor | None:
        """Add the data. Return the sd of their noise, if that adds to the linear predictor."""
        distribution, parameters = self.distribution(
            LINKS[data.link].inverse(eta), eta, data, priors
        )
        distribution(priors.new_name(data.prefix + data.name), **parameters, observed=data.y)
        if distribution is pm.Gamma:
            return parameters["alpha"] ** -0.5
        adds = data.link == "identity" or distribution is pm.LogNormal
        return parameters["sigma"] if adds else None


def _is_count(y: Floats, most: Any) -> Any:
    return (y >= 0) & (y % 1 == 0) & (y <= most)


_OF_NUMBERS, _OF_CHANCES = ("identity", "log"), ("logit", "probit", "cloglog")
_ANY = _OF_NUMBERS, "a number", lambda y, _: np.isfinite(y)
_COUNTS = ("log",), "a count", lambda y, _: _is_count(y, np.inf)
_POSITIVE = ("log",), "positive", lambda y, _: y > 0
FAMILIES = {
    "gaussian": Family(_gaussian, *_ANY),
    "student_t": Family(_student_t, *_ANY),
    "poisson": Family(_poisson, *_COUNTS),
    "negative_binomial": Family(_negative_binomial, *_COUNTS),
    "bernoulli": Family(_bernoulli, _OF_CHANCES, "0 or 1", _is_count),
    "binomial": Family(
        _binomial, _OF_CHANCES, "a count up to its trials, as in `prop(y, trials)`", _is_count
    ),
    "beta": Family(_beta, _OF_CHANCES, "between 0 and 1", lambda y, _: (y > 0) & (y < 1)),
    "gamma": Family(_gamma, *_POSITIVE),
    "lognormal": Family(_lognormal, *_POSITIVE),
    "tweedie": Family(_tweedie, ("log",), "zero or positive", lambda y, _: y >= 0),
}
_DELTAS = "delta_gamma", "delta_lognormal", "delta_beta"


class Likelihood:
    """A family and its link. A delta family has two `parts`, each with a linear predictor.

    Under the Poisson link of Thorson (2018), ``exp`` of the first is the density of groups, and of
    the second their mean weight.
    """

    def __init__(self, family: str, link: str | None) -> None:
        names = {name.replace("_", ""): name for name in (*FAMILIES, *_DELTAS)}
        if (name := names.get("".join(filter(str.isalpha, str(family).lower())))) is None:
            raise ValueError(f"`family` is {family!r}. Give one of {', '.join(names.values())}.")
        self.name, self._family = name, FAMILIES[name.removeprefix("delta_")]
        self.is_delta = name in _DELTAS
        links = self._family.links + ("poisson",) * (self.is_delta and "log" in self._family.links)
        self.link = links[0] if link is None else link
        if self.link not in links:
            raise ValueError(f"`link` is {link!r}. For {name}, give {' or '.join(links)}.")
        #: The link of each part, by the prefix of its names.
        self.parts = {"": self.link}
        #: The part that has the offsets, if one formula serves both.
        self.with_offset = "presence::" if self.link == "poisson" else "amount::" * self.is_delta
        if self.is_delta:
            both = ("cloglog", "log") if self.link == "poisson" else ("logit", self.link)
            self.parts = dict(zip(("presence::", "amount::"), both, strict=True))

    def responses(self, response: pd.Series, trials: Any) -> dict[str, tuple[Response, Any]]:
        """Return the response of each part, and the rows that it has."""
        y, name = response.to_numpy(), str(response.name)
        rows = np.flatnonzero(y) if self.is_delta else slice(None)
        self._family.check(response.iloc[rows], trials)
        if not np.ptp(y / np.maximum(trials, 1)):
            raise ValueError(f"`{name}` is the same in every row, so there is nothing to fit.")
        if self.is_delta and y.all():
            raise ValueError(f"`{name}` has no zeros. Use the family {self.name[6:]!r}.")
        values = [(1.0 * (y > 0), slice(None))] * self.is_delta + [(y[rows], rows)]
        return {
            part: (Response(name, own, link, trials, part), own_rows)
            for (part, link), (own, own_rows) in zip(self.parts.items(), values, strict=True)
        }

    def _of_last(self, predictors: list[Tensor]) -> Tensor:
        """Return the link of the mean of the last part."""
        if self.link != "poisson":
            return predictors[-1]
        return sum(predictors) - pt.log(LINKS["cloglog"].inverse(predictors[0]))

    def observe(
        self, predictors: list[Tensor], responses: list[tuple[Response, Any]], priors: Priors
    ) -> Tensor | None:
        """Add the data. Return what `Family.observe` does for the last part."""
        data, rows = responses[-1]
        if self.is_delta:
            FAMILIES["bernoulli"].observe(predictors[0], responses[0][0], priors)
            predictors = [one[rows] for one in predictors]
        return self._family.observe(self._of_last(predictors), data, priors)

    def expected(self, predictors: list[Tensor], part: str | None) -> Tensor:
        """Return the mean of the response, or of one `part`."""
        links = [LINKS[link] for link in self.parts.values()]
        chance, mean = links[0].inverse(predictors[0]), links[-1].inverse(self._of_last(predictors))
        if part is not None or not self.is_delta:
            return chance if part == "presence::" else mean
        return pt.exp(sum(predictors)) if self.link == "poisson" else chance * mean
