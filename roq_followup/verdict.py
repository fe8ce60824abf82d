"""What the figures of a fit mean: a verdict, and reasons to doubt it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .fit import Comparison
from .settings import Settings

SIGNAL = 5.0  # ln B against noise, 150 to 1. Gaussian noise exceeds it at most once in 150 triggers.
COHERENT = 3.0  # ln B against glitches, 20 to 1.
EDGE = 0.02  # The outermost share of a prior's range...
CROWDED = 0.1  # ...and the share of the posterior in it that shows that the range cuts the posterior off.
UNEXPLAINED = 25.0  # SNR² that a fit to one detector finds beyond the coherent fit. Noise gives a few.
QUADRATURE_ERROR = 0.01  # In ln L: a 1 % error in the posterior's density.

SENTENCES = {
    "noise": "No evidence of a signal",
    "single": "A burst in one detector, which cannot tell a signal from a glitch",
    "glitch": "Not coherent: separate glitches explain the data better than one signal",
    "undecided": "A burst, but the data cannot tell one signal from separate glitches",
    "partial": "A coherent signal in all detectors but one, which has a glitch",
    "coherent": "A coherent signal",
}


def decide(log_bayes: float, log_bayes_coherent: float | None, without: Sequence[float] = ()) -> str:
    """A key of SENTENCES. `without` are the ln B against glitches of networks that lack a suspect detector."""
    if log_bayes_coherent is None:
        return "single" if log_bayes >= SIGNAL else "noise"
    if max(log_bayes, log_bayes - log_bayes_coherent) < SIGNAL:
        return "noise"
    if min(log_bayes - SIGNAL, log_bayes_coherent - COHERENT) >= 0:
        return "coherent"
    if any(value >= COHERENT for value in without):
        return "partial"
    return "glitch" if log_bayes_coherent <= -COHERENT else "undecided"


def suspects(comparison: Comparison) -> list[str]:
    """Detectors with a burst that the coherent fit does not explain."""
    best = comparison.signal.best
    return [
        name
        for name, fit in comparison.alone.items()
        if fit.log_bayes >= SIGNAL and fit.best["network_snr"] ** 2 - max(best[f"snr_{name}"], 0) ** 2 > UNEXPLAINED
    ]


def doubts(comparison: Comparison, settings: Settings, variants: Mapping[str, dict], error: float) -> Iterator[str]:
    """Warnings about a fit. `variants` are its refits under other PSDs, and `error` is the quadrature's."""
    signal = comparison.signal
    for label, fit in {"The fit": signal, **{f"The fit to {d} alone": f for d, f in comparison.alone.items()}}.items():
        if not fit.converged:
            yield (
                f"{label} has not converged ({fit.ess:.0f} effective samples, R-hat {fit.rhat:.3f}). "
                "Raise --effective-samples for longer chains, or narrow --window, --f0 or --q."
            )
    if error > QUADRATURE_ERROR:
        yield f"The quadrature is off by up to {error:.2g} in ln L. Keep --f0 to where the detectors are sensitive."
    for name in suspects(comparison):
        own = comparison.alone[name].best
        yield (
            f"{name} has a feature at {own['f0']:.0f} Hz with SNR {own['network_snr']:.1f}, where the coherent fit "
            f"has SNR {signal.best[f'snr_{name}']:.1f}. It may be a glitch: also run without {name}."
        )
    if signal.log_bayes < SIGNAL:
        return  # The posterior is then the prior, more or less, and reaches every edge.

    ranges = {"f0": settings.f0, "q": settings.q, "hrss": settings.hrss}
    places = {name: np.log(signal.samples[name] / low) / np.log(high / low) for name, (low, high) in ranges.items()}
    places["window"] = (signal.samples["time_offset"] / settings.window + 1) / 2
    for flag, place in places.items():
        for side, share in (("lower", np.mean(place < EDGE)), ("upper", np.mean(place > 1 - EDGE))):
            if share > CROWDED:
                yield f"{share:.0%} of the posterior lies at the {side} edge of --{flag}. Widen that range."

    for label, variant in variants.items():
        for name in ("f0", "q"):
            low, _, high = signal.quantiles(name)
            if not low <= variant[name][1] <= high:
                yield (
                    f"With the PSD {label}, the median of {name} moves to {variant[name][1]:.3g}, outside its 90 % "
                    "interval. The interval understates the uncertainty."
                )
