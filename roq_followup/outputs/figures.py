"""Figures of the strain, of a fit to it, and of the background. Each function returns a Figure and needs no display."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from numpy.typing import NDArray

from ..data.conditioning import Segment
from ..fitting.posterior import Extent, Reconstruction
from ..fitting.records import Background
from .style import BLUE, COLOURS, GREY, ORANGE, label_frequencies, new_figure

SPECTROGRAM_ROWS = 80
SPECTROGRAM_COLUMNS = 400
LEAST_SNR_SCALE = 6.0  # Noise alone reaches about 4, and should not look like a detection.
MIN_SPECTROGRAM_Q = 6.0  # Below it a tile is too broad to show a frequency.
MIN_HALF_VIEW = 0.08  # s: some noise is shown on each side of the shortest burst.
SPECTRUM_BANDS = 100  # A fit's spectrum is its r.m.s. in each, since wavelets that lie apart make fine fringes.
BAND_FITS = 100  # Enough for a band that is drawn.
TIME_LABEL = "time after the trigger (s)"


def view(extent: Extent) -> tuple[float, float]:
    """The times worth showing: the fit's envelope and some noise on each side."""
    middle = (extent.begin + extent.end) / 2
    half = max(MIN_HALF_VIEW, extent.end - middle)
    return middle - half, middle + half


def in_view(segment: Segment, spectrum: NDArray, extent: Extent) -> tuple[NDArray, NDArray]:
    """The times worth showing, and the whitened spectrum at them."""
    # Noise from the rest of the band would bury the burst. A sharp edge would ring.
    corner_frequency = max(extent.top, 2 * extent.frequency)
    response = 1 / np.sqrt(1 + (segment.layout.frequencies / corner_frequency) ** 16)
    times, series = segment.whiten(spectrum, response)
    begin, end = view(extent)
    shown = (times >= begin) & (times <= end)
    return times[shown], series.real[shown]


def draw_fit(
    axes: Axes, reconstruction: Reconstruction, index: int, extent: Extent, label: str, colour: str = BLUE
) -> None:
    """One detector's whitened data, the best fit, and the 90 % band of the other fits."""
    segment = reconstruction.segments[index]
    times, data = in_view(segment, segment.data, extent)
    step = max(len(reconstruction.others) // BAND_FITS, 1)
    others = [in_view(segment, waveform, extent)[1] for waveform in reconstruction.others[::step, index]]
    axes.plot(times, data, color=GREY, lw=1, label="data")
    low, high = np.quantile(others, [0.05, 0.95], axis=0)
    axes.fill_between(times, low, high, color=colour, alpha=0.3, lw=0, label="90 % of fits", zorder=3)
    axes.plot(*in_view(segment, reconstruction.best[index], extent), color=colour, lw=1.3, label=label, zorder=4)
    axes.set(xlim=view(extent), ylabel=f"{segment.detector}, whitened (σ)")


def fits(reconstruction: Reconstruction, extent: Extent, label: str = "best fit") -> Figure:
    """Each detector has its own scale, so that a loud glitch in one leaves the others to be seen."""
    segments = reconstruction.segments
    figure = new_figure(0.8 + 1.8 * len(segments))
    rows = figure.subplots(len(segments), sharex=True, squeeze=False)[:, 0]
    for index, axes in enumerate(rows):
        draw_fit(axes, reconstruction, index, extent, label)
    rows[-1].set_xlabel(TIME_LABEL)
    figure.legend(*rows[0].get_legend_handles_labels(), loc="upper right", ncols=3, frameon=False)
    return figure


def spectrograms(reconstruction: Reconstruction, extent: Extent, label: str = "best fit") -> Figure:
    """Constant-Q transforms of the data, and of what is left when the fit is taken away. Each has its own scale."""
    segments = reconstruction.segments
    layout = segments[0].layout
    q = max(extent.q, MIN_SPECTROGRAM_Q)
    begin, end = view(extent)
    middle = (begin + end) / 2
    half = min(end - begin, layout.duration / 2)
    centres = np.geomspace(layout.low, layout.high, SPECTROGRAM_ROWS)
    times = np.linspace(middle - half, middle + half, SPECTROGRAM_COLUMNS)
    responses = np.exp(-0.5 * np.minimum(q * (layout.frequencies / centres[:, None] - 1), 15) ** 2)

    def transform(segment: Segment, spectrum: NDArray) -> list[NDArray]:
        series = (segment.whiten(spectrum, response) for response in responses)
        return [abs(np.interp(times, t, white)) for t, white in series]

    images = np.array(
        [
            [transform(s, s.data), transform(s, s.data - fit)]
            for s, fit in zip(segments, reconstruction.best, strict=True)
        ]
    )
    figure = new_figure(0.7 + 1.8 * len(segments), right=0.65, wspace=0.22, hspace=0.25)
    grid = figure.subplots(len(segments), 2, sharex=True, sharey=True, squeeze=False)
    octaves = np.log2(centres)
    half_row = (octaves[1] - octaves[0]) / 2
    corners = (times[0], times[-1], octaves[0] - half_row, octaves[-1] + half_row)
    for (d, column), axes in np.ndenumerate(grid):
        image = images[d, column]
        shown = axes.imshow(image, extent=corners, origin="lower", aspect="auto", interpolation="none")
        shown.set_clim(0, max(LEAST_SNR_SCALE, image.max()))
        axes.set_title(f"{segments[d].detector}, {('data', f'data less the {label}')[column]}", fontsize=10)
        axes.set(xlabel=TIME_LABEL, ylabel="frequency (Hz)")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
        axes.yaxis.set_major_formatter(lambda octave, _: f"{2**octave:g}")
        axes.label_outer()
        bar_label = f"SNR at Q = {q:.0f}" if column else None
        figure.colorbar(shown, ax=axes, fraction=0.06, pad=0.02, label=bar_label, ticks=MaxNLocator(4, integer=True))
    return figure


def background(ranking: Background) -> Figure:
    figure = new_figure(3)
    axes = figure.add_subplot()
    values = np.sort([trial.statistic for trial in ranking.trials])
    axes.plot(values, np.arange(len(values), 0, -1), "o", color=BLUE, ms=4, label="background")
    axes.axvline(ranking.statistic, color=ORANGE, label="trigger")
    axes.set(xlabel="ln B against the better of noise and glitches", ylabel="trials at or above", ylim=(0, None))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="upper right", ncols=2, frameon=False)
    return figure


def noise_curves(segments: Sequence[Segment], fits: NDArray | None = None) -> Figure:
    """With each detector's fit as 2 |h| √f, whose ratio to the ASD is the root of the SNR² in each e-fold of f."""
    figure = new_figure(3)
    axes = figure.add_subplot(yscale="log", xlabel="frequency (Hz)", ylabel="ASD (1/√Hz)")
    for segment, colour in zip(segments, COLOURS, strict=False):
        axes.plot(segment.layout.frequencies, np.sqrt(segment.psd), color=colour, lw=0.8, label=segment.detector)
    if fits is not None:
        least, most = axes.get_ylim()
        centres, curves = _smooth_spectra(segments[0].layout.frequencies, fits)
        for n, (curve, colour) in enumerate(zip(curves, COLOURS, strict=False)):
            axes.plot(centres, curve, color=colour, lw=1.5, ls=(2 * n, (3, 2)))  # Equal curves then both show.
        axes.plot([], [], color=GREY, lw=1.5, ls="--", label="the fit, as 2 |h| √f")
        axes.set_ylim(least / 3, max(most, 2 * curves.max()))
    axes.set_xscale("log", base=2)
    label_frequencies(axes.xaxis)
    if np.ptp(np.log10(axes.get_ylim())) < 2:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")  # Typesetting powers of ten would take longer than the rest.
    axes.minorticks_off()
    figure.legend(loc="upper right", ncols=len(segments) + 1, frameon=False)
    return figure


def _smooth_spectra(f: NDArray, fits: NDArray) -> tuple[NDArray, NDArray]:
    """The centres of bands that are even in ln f, and each fit's r.m.s. of 2 |h| √f in them."""
    starts = np.unique(np.searchsorted(f, np.geomspace(f[0], f[-1], SPECTRUM_BANDS, endpoint=False)))
    sizes = np.diff(starts, append=f.size)
    centres = np.add.reduceat(f, starts) / sizes
    return centres, 2 * np.sqrt(np.add.reduceat(f * np.abs(fits) ** 2, starts, axis=1) / sizes)
