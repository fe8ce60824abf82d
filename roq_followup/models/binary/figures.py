"""A binary's figures."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ...fitting.posterior import Extent, Reconstruction, energy_quantiles
from ...outputs import figures
from ...outputs.corner_plot import corner_plot
from ...outputs.sky_figure import sky_map
from ...outputs.sky_file import SKY_MAP, read_sky_map
from ...outputs.style import COLOURS, WIDTH
from .numbers import Numbers

if TYPE_CHECKING:
    from ...result import Result
    from .findings import Products

CORNER = {
    "chirp_mass_source": "chirp mass (M☉)",
    "mass_ratio": "mass ratio",
    "chi_eff": "χ eff",
    "chi_p": "χ p",
    "lambda_tilde": "combined Λ",
    "luminosity_distance": "distance (Mpc)",
    "theta_jn": "inclination",
}
COMPARED = CORNER | {
    "chirp_mass_source": "source's chirp mass (M☉)",
    "chi_eff": r"$\chi_\mathrm{eff}$",
    "chi_p": r"$\chi_p$",
}
COMPARED |= {"final_mass_source": "remnant's mass (M☉)", "final_spin": "remnant's spin"}
LONGEST_VIEW = 0.45  # s before the merger.
SPECTROGRAM_Q = (6.0, 24.0)  # For the shortest signals, and the longest.


def draw(numbers: Numbers, products: "Products | None", result: "Result") -> dict[str, Figure]:
    shown = {name: label for name, label in CORNER.items() if np.ptp(numbers.samples.get(name, 0)) > 0}
    truth = {label: result.injection[name] for name, label in shown.items()} if result.injection else None
    drawn = {"corner": corner_plot({label: numbers.samples[name] for name, label in shown.items()}, truth)}
    stored = result._files.get(SKY_MAP)
    if result.others:
        drawn["waveforms"] = _laid_over([result, *result.others.values()])
    if sky := products.sky and products.sky[0] if products else stored and read_sky_map(stored):
        drawn["sky"] = sky_map(sky, numbers.sky_is_trusted, result.injection)
    if products:
        extent = extent_of(products.reconstruction, numbers.best_fit["time_offset"])
        drawn["fits"] = figures.fits(products.reconstruction, extent)
        drawn["spectrograms"] = figures.spectrograms(products.reconstruction, extent)
        for name, (reconstruction, around, centre) in products.glitches.items():
            drawn[f"glitch in {name}"] = figure = figures.fits(reconstruction, around, "glitch")
            if centre:
                figure.axes[0].set_xlabel(f"time (s), from {centre:+.3f} s after the trigger")
        drawn["noise"] = figures.noise_curves(products.reconstruction.segments)
    return drawn


def _laid_over(results: Sequence["Result"]) -> Figure:
    """Each approximant's posterior of each parameter, with its evidence."""
    names = [name for name in COMPARED if any(np.ptp(each.samples.get(name, 0)) > 0 for each in results)]
    rows = math.ceil(len(names) / 3)
    figure = Figure((WIDTH, 0.6 + 1.8 * rows), layout="constrained")
    lines = {}
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, 3, place, xlabel=COMPARED[name], yticks=[])
        pooled = np.concatenate([each.samples.get(name, []) for each in results])
        low, high = np.quantile(pooled, [0.001, 0.999])
        edges = np.linspace(low, high, 26)
        for n, each in enumerate(results):
            if name in each.samples:
                shares = np.histogram(each.samples[name], edges)[0] / len(each.samples[name])
                label = f"{each.approximant}: ln B = {each.log_bayes:.2f} ± {each.log_bayes_error:.2f}"
                colour, line = COLOURS[n % len(COLOURS)], ("-", "--", ":")[n % 3]
                lines[label] = axes.stairs(shares, edges, color=colour, linestyle=line, linewidth=1.5)
        axes.locator_params("x", nbins=4)
    figure.legend(lines.values(), lines, loc="outside upper center", frameon=False)
    return figure


def extent_of(reconstruction: Reconstruction, merger: float) -> Extent:
    """The times and the frequencies that hold most of the SNR² in the loudest detector."""
    pairs = zip(reconstruction.segments, reconstruction.best, strict=True)
    segment, fit = max(pairs, key=lambda pair: pair[0].inner(pair[1], pair[1]))
    times, white = segment.whiten(fit)
    begin = float(energy_quantiles(times, np.abs(white) ** 2, 0.03))
    middle, top = energy_quantiles(segment.layout.frequencies, np.abs(fit) ** 2 / segment.psd, [0.5, 0.98])
    before = float(np.clip(merger - begin, 0.1, LONGEST_VIEW))
    q = float(np.clip(60 * before, *SPECTROGRAM_Q))
    return Extent(begin=merger - before, end=merger + 0.07, frequency=middle, top=top, q=q)
