"""When a run is long enough. Every model's sampler is held to this."""

import math
from typing import NamedTuple

import roq_burst as rb

LOG_BAYES_ERROR = 0.4  # The error in ln B that is aimed at...
RELATIVE_LOG_BAYES_ERROR = 1e-3  # ...or this share of ln B, if that is more.
HOPELESS = 5.0  # In ln B, beyond three times its error, below which a fit that is ruled out is given up.
QUICK_SAMPLES = 100  # Enough for the evidence and the burst's shape.
CHAINS = 4
QUICK_CHAINS = 2


def allowed_error(log_bayes: float) -> float:
    return max(LOG_BAYES_ERROR, RELATIVE_LOG_BAYES_ERROR * log_bayes)


class Goal(NamedTuple):
    """The effective samples that are wanted, and the ln B under which a rival has won, so that few are needed."""

    samples: int = QUICK_SAMPLES
    ruled_out_below: float = -math.inf

    @property
    def rhat(self) -> float:
        """Vehtari et al.'s 1.01, or what chains that agree give by chance with so few effective samples."""
        return 1 + min(max(0.01, 8 / self.samples), 0.05)

    def given(self, evidence: rb.Evidence) -> "Goal":
        """Nobody reads the sky map of a signal that is ruled out, and it is the slowest thing to converge."""
        if evidence.log_z + evidence.error < self.ruled_out_below:
            return self._replace(samples=min(self.samples, QUICK_SAMPLES))
        return self

    def is_hopeless(self, evidence: rb.Evidence) -> bool:
        """A model that cannot explain the data has many poor modes, among which its chains would wander for minutes."""
        return evidence.log_z + 3 * evidence.error + HOPELESS < self.ruled_out_below

    def shortfalls(self, ess: float, rhat: float, evidence: rb.Evidence) -> dict[str, float]:
        """Each measure in words, and how many times too short the chains are by it."""
        goal = self.given(evidence)
        error = allowed_error(evidence.log_z)
        return {
            f"{ess:.0f} effective samples, not {goal.samples}": goal.samples / max(ess, 1e-9),
            f"R-hat {rhat:.3f}, above {goal.rhat:.3f}": (rhat - 1) / (goal.rhat - 1),
            f"ln B ± {evidence.error:.2f}, above {error:.2f}": (evidence.error / error) ** 2,
        }

    def missed(self, ess: float, rhat: float, evidence: rb.Evidence) -> list[str]:
        """Each measure that falls short, in words."""
        return [measure for measure, times in self.shortfalls(ess, rhat, evidence).items() if not times <= 1]
