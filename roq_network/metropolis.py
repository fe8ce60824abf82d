"""Sampling the marginal likelihood with `roq_burst.metropolis`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import roq_burst as rb
from roq_burst import _require

from .likelihood import NetworkLikelihood
from .marginal import Marginal
from .posterior import Posterior
from .priors import DISTANCE, checked_priors, phase_harmonic


def sample(
    like: NetworkLikelihood,
    prior: Mapping[str, Any],
    steps: int = 4000,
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
        and tc is uniform over its range. A number holds psi, or ra and dec, fixed.
    steps : For each chain, after burn-in.
    seed : One seed gives one result.
    chains : The number of independent chains.
    burn : By default a third of `steps`, and at least 1,000.
    integrate_phase : By default the parameter `phase` is integrated out if it merely turns the waveform and its prior
        spans whole periods. True raises ValueError where that is not so, and False leaves it to the chain.
    options : `thin`, `threads`, `progress` and `checkpoint`, as for `roq_burst.metropolis`.
    """
    _require(isinstance(like, NetworkLikelihood), "like must be a NetworkLikelihood")
    for name in options:
        _require(name in ("thin", "threads", "progress", "checkpoint"), f"{name} is not an option of sample")
    steps = rb._count(steps, "steps", least=8)
    seed = rb._count(seed, "seed", least=0)
    priors = checked_priors(like, prior)
    harmonic = 0
    if integrate_phase is None or integrate_phase:
        try:
            harmonic = phase_harmonic(like, priors)
        except ValueError as error:
            if integrate_phase:
                raise ValueError(f"the phase cannot be integrated out: {error}. Leave out integrate_phase=") from error

    marginal = Marginal(like, priors, harmonic)
    burn = max(steps // 3, 1000) if burn is None else burn
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ChainWarning)  # They speak of the chain's coordinates. Ours follow.
        marginal.tune(seed + 1)
        options |= {"chains": chains, "burn": burn, "log_prior": marginal.log_prior}
        chain = rb.metropolis(marginal, marginal.prior, steps, seed, **options)
    posterior = _posterior(marginal, chain, np.random.default_rng(seed))
    for message in posterior.warnings:
        warnings.warn(message, rb.ChainWarning, stacklevel=2)
    return posterior


def _posterior(marginal: Marginal, chain: rb.Chain, rng: np.random.Generator) -> Posterior:
    samples = marginal.physical_samples(chain, rng)
    priors = dict(marginal.priors)
    names = [
        *marginal.like.names[:-1],
        DISTANCE if DISTANCE in set(priors) - set(marginal.like.names) else "amplitude",
    ]
    free = [name for name in names if name not in priors or priors[name].kind != "fixed"]
    periods = {name: np.ptp(prior.range) for name, prior in priors.items() if prior.kind == "periodic"}
    periods |= {"ra": 2 * math.pi, "psi": math.pi}
    table = np.column_stack([samples[name] for name in free]).reshape(chain.settings["chains"], -1, len(free))
    ess, rhat = rb.diagnose(table, [periods.get(name, 0.0) for name in free])

    found = rb._convergence_warnings(free[ess.argmin()], ess.min(), rhat[ess.argmin()])
    found = found or rb._convergence_warnings(free[rhat.argmax()], ess[rhat.argmax()], rhat.max())
    for name in free:
        if name in priors and name not in ("phase", "theta_jn", "ellipticity"):
            for side, edge in rb._pressed_edges(samples[name], *priors[name].range, priors[name].kind):
                if (name, edge) not in (("mass_ratio", 1), ("amplitude", 0)):
                    cure = "unless that edge is physical, widen it"
                    found.append(f"{name} presses on the {side} edge of its range, {edge:g}; {cure}")
    assert chain.log_evidence is not None and chain.log_evidence_error is not None
    if not chain.log_evidence_error < 0.5:
        found.append(f"ln Z is uncertain by {chain.log_evidence_error:.2g}; run more steps, or narrow the prior")
    return Posterior(
        samples=samples,
        log_evidence=chain.log_evidence,
        log_evidence_error=chain.log_evidence_error,
        ess=dict(zip(free, ess.tolist(), strict=True)),
        rhat=dict(zip(free, rhat.tolist(), strict=True)),
        integrated_phase=bool(marginal.harmonic),
        warnings=found,
        chain=chain,
    )
