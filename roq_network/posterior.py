"""What a network's samplers return."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

# The error in log L at the samples that is allowed: its mean, which bounds that of any probability, and its largest.
_MEAN_ERROR, LARGEST_ERROR = 0.03, 1.0


def is_too_large(errors: NDArray) -> bool:
    return not (np.abs(errors).mean() <= _MEAN_ERROR and np.abs(errors).max() <= LARGEST_ERROR)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The result of `sample` or `importance_sample`.

    Attributes
    ----------
    samples : A column for each of the likelihood's names, luminosity_distance if the prior has it, log_likelihood,
        the matched-filter network_snr, and snr_H1 and so on. ``pandas.DataFrame`` takes it. Rows have equal weight.
    log_evidence, log_evidence_error : ln Z against noise alone, and its standard error.
    ess, rhat : The effective sample size and split R-hat of each free parameter. Importance sampling has no R-hat.
    integrated_phase : Whether the phase was integrated out, and not left to the sampler.
    warnings : Reasons not to trust the result.
    chain : The `roq_burst.Chain` of `sample`, with its settings and provenance. Its coordinates are not the parameters.
    likelihood_error : The largest difference between log L and its sum over all bins, at some tens of the samples.
    likelihood : The one that gave the samples. For an `EventLikelihood` it has the refined rule.
    calls : How often `importance_sample` drew the model's parameters.
    explored : Draws of those at several powers of the likelihood, from which another run can `start`.
    """

    samples: dict[str, NDArray] = field(repr=False)
    log_evidence: float
    log_evidence_error: float
    ess: dict[str, float] = field(repr=False)
    rhat: dict[str, float] = field(repr=False)
    integrated_phase: bool
    warnings: list[str]
    chain: rb.Chain | None = field(repr=False)
    likelihood_error: float | None = None
    likelihood: Any = field(default=None, repr=False)
    calls: int | None = None
    explored: dict[str, NDArray] = field(default_factory=dict, repr=False)

    def summary(self) -> str:
        """A table of the free parameters, with the evidence and any warnings."""
        width = max(map(len, self.ess))
        lines = [f"{'':{width}}{'5%':>14}{'50%':>14}{'95%':>14}{'ESS':>9}" + bool(self.rhat) * f"{'R-hat':>9}"]
        for name, ess in self.ess.items():
            quantiles = "".join(f"{value:14.6g}" for value in np.quantile(self.samples[name], (0.05, 0.5, 0.95)))
            rhat = f"{self.rhat[name]:9.4f}" if self.rhat else ""
            lines.append(f"{name:<{width}}{quantiles}{ess:9.0f}{rhat}")
        count = len(self.samples["log_likelihood"])
        lines.append(f"{count} samples, ln Z = {self.log_evidence:.2f} +/- {self.log_evidence_error:.2f}")
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])

    __str__ = summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `samples` as a CSV file with a header, atomically."""
        table = np.column_stack(list(self.samples.values()))
        with rb._written_atomically(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
            np.savetxt(file, table, "%.17g", ",", header=",".join(self.samples), comments="")
