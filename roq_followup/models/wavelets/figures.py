"""The wavelets' figures."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from ...fitting.posterior import Posterior, Reconstruction
from ...outputs import figures
from ...outputs.sky_figure import sky_map
from ...outputs.sky_file import SKY_MAP, read_sky_map
from ...outputs.style import BLUE, COLOURS, ORANGE, new_figure
from .numbers import WaveletSummary

if TYPE_CHECKING:
    from ...result import Result
    from .findings import Findings

LEAST_TRACK_SHARE = 0.2  # Of the signal's peak. Where it is fainter, its frequency means little.


def draw(summary: WaveletSummary, findings: "Findings | None", result: "Result") -> dict[str, Figure]:
    if findings is None:
        stored = result._files.get(SKY_MAP)
        return {"sky": sky_map(read_sky_map(stored), summary.sky_is_trusted, result.injection)} if stored else {}
    reconstruction = findings.reconstruction
    comparison = findings.comparison
    if comparison.decision.shows_glitches:
        spectra, with_glitch = reconstruction.best, []
    else:
        spectra = np.array([comparison.signal.means[segment.detector] for segment in findings.segments])
        with_glitch = summary.glitches + summary.possible_glitches
    drawn = {
        "reconstruction": (
            apart(findings, with_glitch) if with_glitch else figures.fits(reconstruction, findings.extent, "mean")
        ),
        "spectrograms": figures.spectrograms(reconstruction, findings.extent, "mean"),
        "sky": sky_map(findings.sky_map, summary.sky_is_trusted, result.injection),
        "wavelets": counts_and_delays(comparison.described.posterior, summary.loudest),
        "noise": figures.noise_curves(findings.segments, spectra),
    }
    if result.verdict != "noise":
        drawn["track"] = track_and_polarisation(findings)
    return drawn


def apart(findings: "Findings", with_glitch: Sequence[str]) -> Figure:
    """The signal over each detector's data less its glitch, and then each glitch over the data less the signal."""
    fit = findings.comparison.signal
    panels = [(segment, fit.draws, fit.glitch_draws, "signal", BLUE) for segment in findings.segments]
    panels += [
        (s, fit.glitch_draws, fit.draws, "glitch", ORANGE) for s in findings.segments if s.detector in with_glitch
    ]
    figure = new_figure(0.8 + 1.8 * len(panels), hspace=0.25)
    rows = figure.subplots(len(panels), sharex=True)
    for axes, (segment, shown, other, label, colour) in zip(rows, panels, strict=True):
        name = segment.detector
        rest = replace(segment, data=segment.data - other[name].mean(axis=0))
        part = Reconstruction([rest], shown[name].mean(axis=0)[None], shown[name][:, None])
        figures.draw_fit(axes, part, 0, findings.extent, label, colour)
        if name in with_glitch:
            axes.set_title(f"{name} less the {'glitch' if label == 'signal' else 'signal'}", fontsize=10, loc="left")
    rows[-1].set_xlabel(figures.TIME_LABEL)
    handles = [*rows[0].get_legend_handles_labels()[0], rows[-1].get_legend_handles_labels()[0][-1]]
    figure.legend(handles=handles, loc="upper right", ncols=4, frameon=False)
    return figure


def track_and_polarisation(findings: "Findings") -> Figure:
    """The track is the rate at which the whitened burst's phase turns in the loudest detector, over half a cycle."""
    fit, loudest = findings.comparison.described, findings.summary.loudest
    (segment,) = (each for each in findings.segments if each.detector == loudest)
    has_sky = len(fit.posterior.segments) > 1
    figure = new_figure(2.8)
    track, *ellipses = figure.subplots(1, 1 + has_sky, squeeze=False)[0]

    times, mean = segment.whiten(fit.means[loudest])
    is_loud = np.abs(mean[1:]) > LEAST_TRACK_SHARE * np.abs(mean).max()
    near = slice(np.flatnonzero(is_loud)[0], np.flatnonzero(is_loud)[-1] + 1)
    series = (segment.whiten(draw)[1] for draw in fit.draws[loudest][::2])
    step = times[1] - times[0]
    advances = np.array([white[1:][near] * white[:-1][near].conj() for white in series])
    half_cycle = math.ceil(0.5 / (findings.summary.frequency.median * step))
    turns = np.angle(ndimage.uniform_filter1d(advances, half_cycle, mode="nearest")) / (2 * np.pi)
    quantiles = np.quantile(turns, [0.05, 0.5, 0.95], axis=0) / step
    low, median, high = np.where(is_loud[near], quantiles, np.nan)
    track.fill_between(times[1:][near], low, high, color=BLUE, alpha=0.3, lw=0)
    track.plot(times[1:][near], median, color=BLUE)
    track.set(xlabel=figures.TIME_LABEL, ylabel=f"frequency in {loudest} (Hz)", ylim=(0, 1.5 * np.nanmax(median)))
    track.xaxis.set_major_locator(MaxNLocator(4))

    samples = fit.posterior.samples
    for axes in ellipses:
        axes.stairs(*np.histogram(np.abs(samples["ellipticity"]), 20, (0, 1), density=True), color=BLUE, label="|ε|")
        if not findings.summary.is_polarised:
            axes.stairs(*np.histogram(samples["eta"], 20, (0, 1), density=True), color=ORANGE, label="η, unpolarised")
            axes.legend(frameon=False)
        axes.set(xlabel="ellipticity, from linear to circular", ylabel="probability density", xlim=(0, 1))
    return figure


def counts_and_delays(posterior: Posterior, first: str) -> Figure:
    others = [detector for detector in posterior.detectors if detector != first]
    figure = new_figure(2.6)
    counts, *delays = figure.subplots(1, 2 if others else 1, squeeze=False)[0]
    shares = np.bincount(posterior.samples["count"]) / len(posterior.samples["count"])
    counts.bar(np.flatnonzero(shares), shares[shares > 0], color=BLUE)
    counts.set(xlabel="number of wavelets", ylabel="probability")
    counts.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    for axes in delays:
        for detector, colour in zip(others, COLOURS, strict=False):
            delay = posterior.samples[f"delay_{detector}"] - posterior.samples[f"delay_{first}"]
            density, edges = np.histogram(1e3 * delay, 50, density=True)
            axes.stairs(density, edges, color=colour, label=detector)
        axes.set(xlabel=f"arrival after {first} (ms)", ylabel="probability per ms")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.legend(frameon=False)
    return figure
