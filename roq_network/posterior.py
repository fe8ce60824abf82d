"""What a network's samplers return."""

import os
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb


@dataclass(frozen=True, eq=False)
class Posterior:
    """The result of `sample`.

    Attributes
    ----------
    samples : A column for each of the likelihood's names, luminosity_distance if the prior has it, log_likelihood,
        and the matched-filter network_snr. ``pandas.DataFrame`` takes it.
    log_evidence, log_evidence_error : ln Z against noise alone, and its standard error.
    ess, rhat : The effective sample size and split R-hat of each free parameter.
    integrated_phase : Whether the phase was integrated out, and not left to the chain.
    warnings : Reasons not to trust the result.
    chain : The `roq_burst.Chain` with the run's settings and provenance. Its coordinates are not the parameters.
    """

    samples: dict[str, NDArray] = field(repr=False)
    log_evidence: float
    log_evidence_error: float
    ess: dict[str, float] = field(repr=False)
    rhat: dict[str, float] = field(repr=False)
    integrated_phase: bool
    warnings: list[str]
    chain: rb.Chain = field(repr=False)

    def summary(self) -> str:
        """A table of the free parameters, with the evidence and any warnings."""
        width = max(map(len, self.ess))
        lines = [f"{'':{width}}{'5%':>14}{'50%':>14}{'95%':>14}{'ESS':>9}{'R-hat':>9}"]
        for name, ess in self.ess.items():
            quantiles = "".join(f"{value:14.6g}" for value in np.quantile(self.samples[name], (0.05, 0.5, 0.95)))
            lines.append(f"{name:<{width}}{quantiles}{ess:9.0f}{self.rhat[name]:9.4f}")
        lines.append(
            f"{len(self.chain.samples)} samples, ln Z = {self.log_evidence:.2f} +/- {self.log_evidence_error:.2f}"
        )
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])

    __str__ = summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `samples` as a CSV file with a header, atomically."""
        table = np.column_stack(list(self.samples.values()))
        with rb._written_atomically(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
            np.savetxt(file, table, "%.17g", ",", header=",".join(self.samples), comments="")
