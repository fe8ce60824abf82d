"""What evidences mean: the verdict, and the thresholds that all models share."""

from collections.abc import Sequence

SIGNAL = 5.0  # ln B against noise, 150 to 1. Gaussian noise exceeds it at most once in 150 triggers.
COHERENT = 3.0  # ln B against glitches, 20 to 1.
SIGNAL_VERDICTS = ("coherent", "partial")
EDGE_WIDTH = 0.02  # The outermost share of a prior's range, in which a posterior that is cut off piles up.
MAX_QUADRATURE_ERROR = 0.01  # In ln L: a 1 % error in the posterior's density.


def decide(
    log_bayes: float, log_bayes_coherent: float | None, without: Sequence[float] = (), glitch: float = COHERENT
) -> str:
    """The verdict. `without` are the ln B against glitches of networks that lack a suspect detector.

    `glitch` is the ln B by which glitches must beat a signal.
    """
    if log_bayes_coherent is None:
        return "single" if log_bayes >= SIGNAL else "noise"
    if max(log_bayes, log_bayes - log_bayes_coherent) < SIGNAL:
        return "noise"
    if min(log_bayes - SIGNAL, log_bayes_coherent - COHERENT) >= 0:
        return "coherent"
    if any(value >= COHERENT for value in without):
        return "partial"
    return "glitch" if log_bayes_coherent <= -glitch else "undecided"
