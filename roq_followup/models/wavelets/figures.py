"""The wavelets' figures."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...fitting.outcome import Outcome
from ...fitting.posterior import Posterior
from ...outputs import figures
from ...outputs.sky_figure import sky_map
from ...outputs.sky_file import SKY_MAP, read_sky_map
from ...outputs.style import BLUE, COLOURS, WIDTH
from .numbers import WaveletSummary

if TYPE_CHECKING:
    from .findings import Findings


def draw(summary: WaveletSummary, findings: "Findings | None", outcome: Outcome) -> dict[str, Figure]:
    if findings is None:
        stored = outcome.stored_files.get(SKY_MAP)
        return {"sky": sky_map(read_sky_map(stored), summary.sky_is_trusted, outcome.injection)} if stored else {}
    reconstruction = findings.reconstruction
    return {
        "reconstruction": figures.fits(reconstruction, findings.extent, "mean"),
        "spectrograms": figures.spectrograms(reconstruction, findings.extent, "mean"),
        "sky": sky_map(findings.sky_map, summary.sky_is_trusted, outcome.injection),
        "wavelets": counts_and_delays(findings.comparison.signal.fit.posterior),
        "noise": figures.noise_curves(findings.segments),
    }


def counts_and_delays(posterior: Posterior) -> Figure:
    first, *others = (segment.detector for segment in posterior.segments)
    figure = Figure((WIDTH, 2.6), layout="constrained")
    counts, *delays = figure.subplots(1, 2 if others else 1, squeeze=False)[0]
    shares = np.bincount(posterior.samples["count"]) / len(posterior.samples["count"])
    counts.bar(np.flatnonzero(shares), shares[shares > 0], color=BLUE)
    counts.set(xlabel="number of wavelets", ylabel="probability")
    counts.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    for axes in delays:
        for detector, colour in zip(others, COLOURS, strict=False):
            density, edges = np.histogram(1e3 * posterior.samples[f"delay_{detector}"], 50, density=True)
            axes.stairs(density, edges, color=colour, label=detector)
        axes.set(xlabel=f"arrival after {first} (ms)", ylabel="probability per ms")
        axes.legend(frameon=False)
    return figure
