"""Reasons to doubt a fit of wavelets, as warnings."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from ...errors import option
from ...judge.verdict import EDGE_WIDTH, MAX_QUADRATURE_ERROR, SIGNAL
from .comparison import WaveletComparison
from .posterior import USUAL_SAMPLES, WaveletPosterior
from .prior import WaveletPrior
from .run import weighted_mean

MAX_FULL_SHARE = 0.01  # Of the samples that may have the largest count without a warning.
MAX_EDGE_POWER = 0.25  # The share of a burst's SNR² that may lie at the edge of a range.
MAX_RELATIVE_ERROR = 1e-5  # Of ln L: what the quadrature is allowed for a very loud burst.


def warnings(comparison: WaveletComparison, prior: WaveletPrior) -> Iterator[str]:
    """All but that of the residual."""
    decision = comparison.decision
    if decision.is_uncertain:
        yield "ln B against glitches is too uncertain for a verdict, so it is left undecided."
    if decision.other and decision.trusts_map and (glitches := decision.account.glitches or decision.other.glitches):
        accounts = [f"a polarised signal with a glitch in {' and '.join(glitches)}", "an unpolarised signal"]
        shown, other = accounts if decision.account.glitches else accounts[::-1]
        yield (
            f"The data cannot tell {shown}, which is shown, from {other}. The sky map covers both, but the SNR and the "
            "reconstruction are those of the first."
        )
    if comparison.log_bayes >= SIGNAL:
        yield from _edge_warnings(comparison.signal.posterior, prior)
    for label, fit in comparison.fits.items():
        yield from _fit_warnings(label, fit.posterior, prior)


def residual_warnings(comparison: WaveletComparison) -> Iterator[str]:
    unexplained = {name: residual for name, residual in comparison.residuals.items() if not residual.is_noise}
    if not unexplained:
        return
    places = "; ".join(
        f"{detector} keeps a tile of SNR {residual.tile_snr:.1f} at {residual.tile_frequency:.0f} Hz and "
        f"{residual.tile_time:+.2f} s"
        if residual.tile_chance <= residual.excess_power_chance
        else f"{detector} keeps power that is spread over many tiles"
        for detector, residual in unexplained.items()
    )
    others = set(comparison.alone) - set(unexplained)
    loudest = max(comparison.alone, key=lambda detector: comparison.alone[detector].posterior.log_bayes)
    can_spare = len(others) > 1 and loudest in others
    yield (
        f"What is left after the wavelets' fit is not noise: {places}. Trust neither the Bayes factors nor the sky "
        f"map. Widen {option('f0')}, {option('q')} or {option('window')}, or raise {option('wavelets')}."
        + (f" Or run without {' and '.join(unexplained)}." if can_spare else "")
    )


def _fit_warnings(label: str, posterior: WaveletPosterior, prior: WaveletPrior) -> Iterator[str]:
    if not posterior.converged:
        yield (
            f"{label} has not converged ({'; '.join(posterior.missed)}), so its intervals or its ln B may be off. "
            f"{option('effective_samples')} above {USUAL_SAMPLES} allows longer chains."
        )
    full = np.mean(posterior.wavelets.shared["count"] == prior.max_count)
    if full > MAX_FULL_SHARE:
        yield (
            f"{label} reaches the largest count of wavelets, {prior.max_count}, in {full:.0%} of its samples. "
            f"Raise {option('wavelets')}."
        )
    allowed = max(MAX_QUADRATURE_ERROR, MAX_RELATIVE_ERROR * posterior.best["log_likelihood"])
    if not posterior.quadrature_error <= allowed:
        yield (
            f"{label} differs from the sum over all bins by up to {posterior.quadrature_error:.2g} in ln L. "
            f"Keep {option('f0')} to where the detectors are sensitive."
        )


def _edge_warnings(posterior: WaveletPosterior, prior: WaveletPrior) -> Iterator[str]:
    """Q is left out, and so is the lower edge of f0: a broad burst is rightly built of wavelets that lie there."""
    wavelets = posterior.wavelets.wavelets
    at_edge: Mapping[str, NDArray] = {
        "window": np.abs(wavelets["time"]) > (1 - 2 * EDGE_WIDTH) * prior.window,
        "f0": wavelets["f0"] > prior.f0[1] * (prior.f0[0] / prior.f0[1]) ** EDGE_WIDTH,
    }
    for name, outermost in at_edge.items():
        share = weighted_mean(wavelets, outermost).mean()
        if share > MAX_EDGE_POWER:
            yield f"{share:.0%} of the wavelets' power lies at the outer edge of {option(name)}. Widen that range."
