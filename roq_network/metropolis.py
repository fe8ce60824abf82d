"""Sampling the marginal likelihood with `roq_burst.metropolis`."""

import functools
import hashlib
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb
from roq_burst import _require

from . import model_calls
from .kernels.histograms import DEVIATES, from_coordinates
from .likelihood import Likelihood
from .marginal import Marginal
from .posterior import Posterior

_EFFECTIVE_SAMPLES = 1000
_USUAL_STEPS = 4000  # That they take.


def sample(
    like: Likelihood,
    prior: Mapping[str, Any],
    steps: int | None = None,
    seed: int = 0,
    *,
    chains: int = 2,
    burn: int | None = None,
    integrate_phase: bool | None = None,
    **options: Any,
) -> Posterior:
    """Sample a network's posterior under physical priors, and find its evidence.

    The chain moves in the model's own parameters. For each call of the model, compiled code integrates over the sky,
    the time, the polarisation, the distance and, if the model allows it, the phase. They are drawn afterwards.

    Parameters
    ----------
    like : The likelihood.
    prior : For each of the model's parameters, for an ellipticity, and for either `amplitude` or
        `luminosity_distance` = 1 / amplitude: what `roq_burst.metropolis` takes, or ``(low, high, density)`` for a
        function of an array, which need not be normalised. Left out, the sky, psi and an added theta_jn are isotropic
        and tc is uniform over its range. A number holds tc, psi, or ra and dec, fixed.
    steps : For each chain, after burn-in. By default it runs until the model's parameters have 1,000 effective samples
        and an R-hat under 1.01.
    seed : One seed gives one result.
    chains : The number of independent chains.
    burn : By default a third of `steps`, and at least 1,000.
    integrate_phase : By default the parameter `phase` is integrated out if it merely turns the waveform and its prior
        spans whole periods. True raises ValueError where that is not so, and False leaves it to the chain.
    options : `thin`, `threads`, `progress` and `checkpoint`, as for `roq_burst.metropolis`.
    """
    for name in options:
        _require(name in ("thin", "threads", "progress", "checkpoint"), f"{name} is not an option of sample")
    steps = None if steps is None else rb._count(steps, "steps", least=8)
    seed = rb._count(seed, "seed", least=0)
    marginal = Marginal.of(like, prior, integrate_phase, options.get("threads"))
    _require(not like.calibration, "only importance_sample marginalises over calibration")
    cure = 'use importance_sample or roq_burst.metropolis, or pass response="fixed" to the likelihood'
    _require(like.response == "fixed", f"sample integrates over the sky with a fixed response; {cure}")
    walk = _Walk(marginal)
    burn = max((steps or _USUAL_STEPS) // 3, 1000) if burn is None else burn
    if steps is None:
        options["effective_samples"] = _EFFECTIVE_SAMPLES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ChainWarning)  # They speak of the chain's coordinates. Ours follow.
        walk.tune(seed + 1)
        options |= {"chains": chains, "burn": burn, "log_prior": walk.log_prior}
        chain = rb.metropolis(walk, walk.prior, steps, seed, **options)
    posterior = walk.posterior(chain, np.random.default_rng(seed))
    for message in posterior.warnings:
        warnings.warn(message, rb.ChainWarning, stacklevel=2)
    return posterior


class _Walk:
    """The marginal likelihood as `roq_burst.metropolis` takes it.

    In its coordinates each prior is a normal distribution, unless it is periodic. A posterior is then rounder and has
    no sharp edge, and the chain mixes about three times as fast. A place's own bits seed its integral.
    """

    tuned = ("skies", "states")  # A checkpoint still holds if a later release chooses these otherwise.

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        like, priors = marginal.like, marginal.priors
        self.threaded = like.threaded
        self.prior: dict[str, Any] = dict.fromkeys(like._model.names, 0.0)
        for name in marginal.free:
            self.prior[name] = (0.0, 1.0, "periodic") if priors[name].kind == "periodic" else (-DEVIATES, DEVIATES)
        if not marginal.free:  # Nothing is left to the chain, but the draws still need new seeds.
            self.prior["the draws' seed"] = (0.0, 1.0, "periodic")
        self.names = tuple(self.prior)
        is_normal = tuple(entry == (-DEVIATES, DEVIATES) for entry in self.prior.values())
        self.log_prior = _normal_prior(is_normal)
        self.kernel = model_calls.marginal_kernel(like._rows)
        self.intrinsic = np.array([priors[name].histogram() for name in like._model.names]), np.array(is_normal)

    @property
    def state(self) -> tuple[Any, ...]:
        return self.marginal.like.state, self.intrinsic, tuple(self.marginal.extrinsic)

    def provenance(self) -> dict[str, Any]:
        marginal = self.marginal
        tables = np.concatenate([prior.histogram() for prior in marginal.priors.values()])
        prior = {"prior_sha256": hashlib.sha256(tables.data).hexdigest()}
        effort = {"skies": marginal.extrinsic.skies, "states": marginal.extrinsic.states}
        return marginal.like.provenance() | prior | effort | {"phase_harmonic": marginal.harmonic}

    def _places(self, chain: rb.Chain) -> NDArray:
        """A chain's samples, with the coordinates that are held."""
        places = np.zeros((len(chain.samples), len(self.names)))
        places[:, [self.names.index(name) for name in chain.names]] = chain.samples
        return places

    def _points(self, places: NDArray) -> NDArray:
        return np.array([from_coordinates(place, self.intrinsic) for place in places])

    def _pilot(self, seed: int, start: Mapping[str, float] | None = None) -> NDArray:
        """Some places of a short chain."""
        chain = rb.metropolis(self, self.prior, 64, seed, burn=200, start=start, log_prior=self.log_prior)
        return self._places(chain)[::8]

    def tune(self, seed: int) -> None:
        marginal, rng = self.marginal, np.random.default_rng(seed)
        places = self._pilot(seed)
        marginal.set_effort(self._points(places), rng)
        if marginal.add_draws(self._points(places), rng, is_last=False):
            return
        if "ra" not in marginal.priors and len(marginal.like.detectors) > 1:
            marginal.learn_sky(self._points(places), rng)
            places = self._pilot(seed, dict(zip(self.names, places[-1], strict=True)))
            marginal.learn_sky(self._points(places), rng)
        marginal.add_draws(self._points(places), rng, is_last=True)

    def posterior(self, chain: rb.Chain, rng: np.random.Generator) -> Posterior:
        """Repeat each sample's integral, and pick one of its draws."""
        marginal, places = self.marginal, self._places(chain)
        count, free = len(places), marginal.measured
        integrals = marginal.repeat(self._points(places), places, np.arange(count), 1, np.zeros((count, 0)))
        samples = marginal.samples(integrals, rng)
        periods = {name: np.ptp(prior.range) for name, prior in marginal.priors.items() if prior.kind == "periodic"}
        periods |= {"ra": 2 * math.pi, "psi": math.pi}
        table = np.column_stack([samples[name] for name in free]).reshape(chain.settings["chains"], -1, len(free))
        ess, rhat = rb.diagnose(table, [periods.get(name, 0.0) for name in free])
        doubts = rb.convergence_warnings(free[ess.argmin()], ess.min(), rhat[ess.argmin()])
        doubts = doubts or rb.convergence_warnings(free[rhat.argmax()], ess[rhat.argmax()], rhat.max())
        assert chain.log_evidence is not None and chain.log_evidence_error is not None
        evidence = rb.Evidence(chain.log_evidence, chain.log_evidence_error)
        sizes, rhats = (dict(zip(free, values.tolist(), strict=True)) for values in (ess, rhat))
        return marginal.posterior(
            samples, evidence, sizes, marginal.like._errors_at(samples), doubts, chain=chain, rhat=rhats
        )


@functools.lru_cache(maxsize=32)
def _normal_prior(is_normal: tuple[bool, ...]) -> Any:
    """The log prior of the chain's coordinates."""
    weights = np.array(is_normal, float)

    def log_prior(place: NDArray) -> float:
        total = 0.0
        for i in range(weights.size):
            total -= 0.5 * weights[i] * place[i] ** 2
        return total

    return njit(log_prior)
