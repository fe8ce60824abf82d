"""A binary's analysis of a trigger: the search, the posterior, the checks, and the numbers that follow."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import check_whitening
from ...fitting.interface import Fit, Judgement
from ...fitting.job import Context
from ...fitting.posterior import Extent, Reconstruction
from ...fitting.records import Interval
from ...judge.verdict import SIGNAL
from ...outputs.sky_distance import Distances, distances_by_pixel
from ...outputs.sky_map import SkyMap, make_sky_map
from . import checks, ranges
from .choices import Choices
from .glitches import deglitched
from .inspiral import Inspiral, cut_inspiral
from .measurement import Measurement
from .numbers import QUANTITIES, BinaryDetector, Numbers
from .search import Bank
from .stages import sample

if TYPE_CHECKING:
    from ..wavelets.subtraction import Cleaned

BEST_AMONG = 40  # Rows. Each has its log L beside another draw of the glitch, so the highest need not fit best.
DRAWN_BINS = 2e6  # The band of the fits is drawn from as many samples as have so many bins together...
DRAWN = (12, 30)  # ...within these limits.


@dataclass(frozen=True)
class Products:
    measurement: Measurement
    reconstruction: Reconstruction
    sky_map: SkyMap
    distances: Distances
    glitches: dict[str, tuple[Reconstruction, Extent, float]]
    cleaned: list["Cleaned"]


def fit(model: Choices, context: Context) -> Fit:
    located, measurement, glitches, most_log_bayes = sample(model, context)
    model, posterior, rival = measurement.model, measurement.posterior, located.rival
    context.adopt(model)
    context = deglitched(context, glitches)
    inspiral, band = measurement.inspiral, context.job.layout
    if glitches:
        inspiral = cut_inspiral(context, measurement.chirp_mass[0], model.window, band.low, band.high)
        rival = Bank(model, context, measurement.chirp_mass).rival(measurement.chirp_mass)
    columns = measurement.columns(context.gps)
    row, log_l = _best(measurement, inspiral, BEST_AMONG if glitches else 1)
    best = {name: float(column[row]) for name, column in columns.items()}
    snrs = {name: best[f"snr_{name}"] for name in context.job.detectors}
    log_bayes = min(measurement.log_bayes, most_log_bayes)
    is_found = log_bayes >= SIGNAL

    fits = measurement.signals(row)
    left = checks.leftover(model, context, inspiral, fits, rival, best | {"log_likelihood": log_l}, is_found)
    warnings = list(checks.band_warnings(context, inspiral, measurement.chirp_mass[0]))
    doubts = [f"{text[0].upper()}{text[1:]}." for text in posterior.warnings]
    if is_found:
        doubts += ranges.edge_warnings(model, columns)
        doubts += [] if left.warnings else checks.search_warnings(located.found, log_l)
        warnings += checks.lone_warnings(snrs)
    else:
        lightest, heaviest = located.searched
        warnings.append(
            f"It found {'no binary' if glitches else 'nothing'} among chirp masses of {lightest:g} to {heaviest:g}: "
            f"ln B for a binary is {log_bayes:.1f}, and a signal needs {SIGNAL:g}. "
            "The samples repeat the prior, or fit the noise."
        )

    reconstruction = _reconstruct(measurement, fits, context)
    loudest_first = sorted(snrs, key=lambda name: -snrs[name])
    sky_map = make_sky_map(columns["ra"], columns["dec"], loudest_first, context.gps)
    distances = distances_by_pixel(sky_map, columns["ra"], columns["dec"], columns["luminosity_distance"])
    views = {
        name: glitch.beside(inspiral, fits[context.job.detectors.index(name)]) for name, glitch in glitches.items()
    }
    detectors = {
        segment.detector: BinaryDetector(
            snr=snrs[segment.detector],
            lowest=inspiral.layout.of(segment.detector).low,
            loudest_tile=left.tiles[segment.detector].snr,
            whitened_variance=check_whitening(segment, short_fit).variance,
            glitch=glitches[segment.detector].described() if segment.detector in glitches else None,
        )
        for segment, short_fit in zip(reconstruction.segments, reconstruction.best, strict=True)
    }
    is_trusted = is_found and not (left.warnings or doubts)
    effective_samples = min(posterior.ess.values())
    assert posterior.likelihood_error is not None and posterior.calls is not None
    numbers = Numbers(
        network_snr=best["network_snr"],
        log_bayes=log_bayes,
        log_bayes_error=posterior.log_evidence_error,
        effective_samples=effective_samples,
        converged=effective_samples >= context.settings.effective_samples,
        likelihood_error=posterior.likelihood_error,
        residual_is_noise=not left.warnings,
        sky_area_50=sky_map.area(0.5) if is_trusted else None,
        sky_area_90=sky_map.area(0.9) if is_trusted else None,
        sky_is_trusted=is_trusted,
        quantiles={name: Interval.of(columns[name]) for name in QUANTITIES if name in columns},
        best_fit=best,
        detectors=detectors,
        sampled_chirp_mass=measurement.chirp_mass,
        nodes=posterior.likelihood.rule.nodes.size,
        calls=posterior.calls,
        samples=columns,
        glitches=list(glitches),
        searched_chirp_mass=located.searched,
    )
    not_found = "glitch" if glitches else "noise"
    verdict = "binary" if is_found else not_found
    judgement = Judgement(
        verdict, reconstruction, first_warnings=left.warnings, layout=inspiral.layout, centre=inspiral.centre
    )
    cleaned: list[Any] = [source for source in context.job.sources if source.detector in glitches]
    products = Products(measurement, reconstruction, sky_map, distances, views, cleaned)
    return Fit(numbers, doubts + warnings, products, judgement)


def _best(measurement: Measurement, inspiral: Inspiral, count: int) -> tuple[int, float]:
    """Of so many of the likeliest rows, the one that fits this inspiral best, and its log L there."""
    rows = np.argsort(-measurement.posterior.samples["log_likelihood"])[:count].tolist()
    log_l = {row: inspiral.log_likelihood(measurement.signals(row)) for row in rows}
    return max(log_l.items(), key=lambda item: item[1])


def _reconstruct(measurement: Measurement, best: NDArray, context: Context) -> Reconstruction:
    """On the short segments about the trigger."""
    inspiral, short = measurement.inspiral, context.job.layout
    count = int(np.clip(DRAWN_BINS / inspiral.layout.bins.size, *DRAWN))
    rows = np.linspace(0, len(measurement.posterior.samples["tc"]) - 1, count).astype(int)

    def shortened(signals: NDArray) -> list[NDArray]:
        return [inspiral.about(signal, 0.0, short) for signal in signals]

    others = [shortened(measurement.signals(row)) for row in rows]
    return Reconstruction(context.segments, np.array(shortened(best)), np.array(others))
