"""Wavelets on the data and on what the best binary leaves of them, as in the LIGO and Virgo Collaborations' test."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ...data.conditioning import Segment
from ...errors import option
from ...fitting.interface import Fit
from ...fitting.job import Context
from ...fitting.posterior import Extent, Reconstruction
from ...fitting.records import Trial
from ...judge import background
from ...judge.verdict import SIGNAL
from ...outputs import figures
from ...outputs.style import ORANGE
from ..binary.figures import extent_of
from ..wavelets.comparison import DRAWS
from ..wavelets.lent import lent_sampler, narrowed
from ..wavelets.posterior import WaveletPosterior
from .numbers import Numbers


class Products(NamedTuple):
    wavelets: Reconstruction
    binary: NDArray
    extent: Extent


def fit(context: Context) -> Fit:
    sampler = lent_sampler(context)
    layout = sampler.context.job.layout
    measured = context.fits["binary"]
    whole = measured.products.reconstruction
    segments = [narrowed(segment, layout) for segment in whole.segments]
    binary = whole.best[:, : layout.bins.size]
    snrs = {name: each.snr for name, each in measured.numbers.detectors.items()}
    rng = np.random.default_rng([context.settings.seed, 2])

    def wavelets(data: Sequence[Segment]) -> WaveletPosterior:
        return sampler.sample({s.detector: sampler.prepare(narrowed(s, layout)) for s in data}, rng, snrs=snrs)

    def trial(times: dict[str, float], data: Sequence[Segment]) -> Trial:
        found = wavelets(data)
        kind = background.kind(times)
        return Trial(times, kind, found.network_snr, found.log_bayes, None, upper_limit(found), found.converged)

    context.say("Fitting wavelets to the residual")
    left = wavelets([replace(segment, data=segment.data - h) for segment, h in zip(segments, binary, strict=True)])
    of_data = wavelets(segments)
    order = [of_data.detectors.index(segment.detector) for segment in segments]
    draws = of_data.waveforms(of_data.spread(DRAWS))[:, order]
    trials, warnings = background.run_trials(context, trial)
    numbers = Numbers(
        snr_90=upper_limit(left),
        log_bayes=left.log_bayes,
        overlap=overlap(segments, binary, draws.mean(axis=0)),
        p_value=background.rank(upper_limit(left), trials).p_value if trials else None,
        background=[each.statistic for each in trials],
    )
    if left.log_bayes >= SIGNAL:
        warnings.append(
            f"Wavelets find a burst of SNR {left.network_snr:.1f} in what the binary leaves, with ln B = "
            f"{left.log_bayes:.1f}. The waveform misses some of the signal, or there is a glitch for "
            f"{option('glitches', True)}."
        )
    extent = extent_of(whole, measured.numbers.best_fit["time_offset"])
    return Fit(numbers, warnings, Products(Reconstruction(segments, draws.mean(axis=0), draws), binary, extent))


def upper_limit(posterior: WaveletPosterior) -> float:
    return float(np.quantile(posterior.samples["network_snr"], 0.9))


def overlap(segments: Sequence[Segment], first: NDArray, second: NDArray) -> float:
    """The network's <a|b> / √(<a|a> <b|b>), with nothing maximised."""

    def inner(a: NDArray, b: NDArray) -> float:
        return sum(segment.inner(*pair) for segment, *pair in zip(segments, a, b, strict=True))

    return inner(first, second) / math.sqrt(inner(first, first) * inner(second, second))


def draw(products: Products) -> Figure:
    figure = figures.fits(products.wavelets, products.extent, "wavelets")
    for axes, segment, binary in zip(figure.axes, products.wavelets.segments, products.binary, strict=True):
        axes.plot(*figures.in_view(segment, binary, products.extent), color=ORANGE, lw=1.3, label="binary", zorder=5)
    figure.legends.clear()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return figure
