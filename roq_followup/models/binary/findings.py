"""A binary's analysis of a trigger: the search, the posterior, the checks, and the numbers that follow."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from roq_network.lal_models import NSBH_END, has_black_hole

from ...data.conditioning import Segment as DataSegment
from ...data.conditioning import check_whitening, given_sites
from ...fitting.interface import Fit, Judgement
from ...fitting.job import Context
from ...fitting.posterior import Extent, Reconstruction
from ...fitting.records import Interval
from ...judge.verdict import SIGNAL
from ...outputs.sky_distance import Distances, distances_by_pixel
from ...outputs.sky_map import SkyMap, make_sky_map
from . import calibration, checks, prior, ranges
from .choices import Choices
from .glitches import deglitched
from .inspiral import SUN, Inspiral, Span, cut_inspiral
from .measurement import Measurement
from .numbers import QUANTITIES, BinaryDetector, Numbers, Segment, Stretch
from .remnant import remnant
from .search import Bank
from .stages import sample

if TYPE_CHECKING:
    from ..wavelets.subtraction import Cleaned

BEST_AMONG = 40  # Rows. Each has its log L beside another draw of the glitch, so the highest need not fit best.
DRAWN_BINS = 2e6  # The band of the fits is drawn from as many samples as have so many bins together...
DRAWN = (12, 30)  # ...within these limits.
LATEST_MERGER = 0.06  # A frequency in units of 1 / M. LAL's tidal models shift their time if they end below it.


@dataclass(frozen=True)
class Products:
    measurement: Measurement
    reconstruction: Reconstruction
    sky: tuple[SkyMap, Distances] | None  # None if the sky was held fixed.
    glitches: dict[str, tuple[Reconstruction, Extent, float]]
    cleaned: list["Cleaned"]


def fit(model: Choices, context: Context) -> Fit:
    located, measurement, glitches, most_log_bayes = sample(model, context)
    model, posterior, rival = measurement.model, measurement.posterior, located.rival
    context.adopt(model)
    context = deglitched(context, glitches)
    inspiral, span, band = measurement.inspiral, measurement.span, context.job.layout
    if model.tracked:
        context.segments = [
            _under_fitted_psd(*pair, span) for pair in zip(context.segments, inspiral.segments, strict=True)
        ]
    elif glitches:
        inspiral = cut_inspiral(context, inspiral.chirp_mass, model.window, band.low, band.high)
    if glitches:
        rival = Bank(model, context, measurement.chirp_mass).rival(measurement.chirp_mass)
    nodes = calibration.nodes_of(posterior.likelihood.calibration)
    columns = _with_derived(measurement, context.gps, calibration.normal_priors(nodes))
    row, log_l = _best(measurement, inspiral, BEST_AMONG if glitches else 1)
    best = {name: float(column[row]) for name, column in columns.items()}
    if model.tracked:  # The inspiral has only its end.
        log_l = best["log_likelihood"]
    snrs = {name: best[f"snr_{name}"] for name in context.job.detectors}
    log_bayes = min(measurement.log_bayes, most_log_bayes)
    is_found = log_bayes >= SIGNAL

    fits = measurement.signals(row)
    left = checks.leftover(model, context, inspiral, fits, rival, best | {"log_likelihood": log_l}, is_found)
    warnings = list(checks.band_warnings(context, span, model.tracked))
    doubts = [f"{text[0].upper()}{text[1:]}." for text in posterior.warnings]
    first_warnings = [*checks.counterpart_warnings(model, located.counterpart_log_odds), *left.warnings]
    if is_found:
        doubts += ranges.edge_warnings(model, columns)
        doubts += [] if left.warnings else checks.search_warnings(located.found, log_l)
        warnings += checks.higher_mode_warnings(span, columns) if model.tracked else checks.lone_warnings(snrs)
    else:
        lightest, heaviest = located.searched
        warnings.append(
            f"It found {'no binary' if glitches else 'nothing'} among chirp masses of {lightest:g} to {heaviest:g}: "
            f"ln B for a binary is {log_bayes:.1f}, and a signal needs {SIGNAL:g}. "
            "The samples repeat the prior, or fit the noise."
        )

    reconstruction = _reconstruct(measurement, fits, context)
    sky = None if model.sky else _sky(columns, snrs, context)
    views = {
        name: glitch.beside(inspiral, fits[context.job.detectors.index(name)]) for name, glitch in glitches.items()
    }
    detectors = {
        segment.detector: BinaryDetector(
            snr=snrs[segment.detector],
            lowest=span.layout.of(segment.detector).low,
            loudest_tile=left.tiles[segment.detector].snr,
            whitened_variance=check_whitening(segment, short_fit).variance,
            glitch=glitches[segment.detector].described() if segment.detector in glitches else None,
        )
        for segment, short_fit in zip(reconstruction.segments, reconstruction.best, strict=True)
    }
    trusted = sky[0] if sky and is_found and not (left.warnings or doubts) else None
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
        sky_area_50=trusted.area(0.5) if trusted else None,
        sky_area_90=trusted.area(0.9) if trusted else None,
        sky_is_trusted=trusted is not None,
        quantiles={name: Interval.of(columns[name]) for name in QUANTITIES if name in columns},
        best_fit=best,
        detectors=detectors,
        sampled_chirp_mass=measurement.chirp_mass,
        nodes=posterior.likelihood.rule.nodes.size,
        calls=posterior.calls,
        samples=columns,
        glitches=list(glitches),
        searched_chirp_mass=located.searched,
        segment=_segment(measurement, context, float(columns["total_mass"].min())),
        calibration=nodes,
    )
    not_found = "glitch" if glitches else "noise"
    verdict = "binary" if is_found else not_found
    judgement = Judgement(
        verdict, reconstruction, first_warnings=first_warnings, layout=span.layout, centre=span.centre
    )
    cleaned: list[Any] = [source for source in context.job.sources if source.detector in glitches]
    products = Products(measurement, reconstruction, sky, views, cleaned)
    return Fit(numbers, doubts + warnings, products, judgement)


def _under_fitted_psd(short: DataSegment, end: DataSegment, span: Span) -> DataSegment:
    """The short segment, with the PSD that was estimated along the whole inspiral, if one was."""
    if end.psd_origin == short.psd_origin:
        return short
    with np.errstate(divide="ignore"):
        psd = 1 / np.interp(short.layout.frequencies, span.f, 1 / span.psds[short.detector], left=0)
    return replace(short, psd=psd, psd_origin=end.psd_origin, other_psds={}, warnings=())


def _with_derived(measurement: Measurement, gps: float, normal: dict[str, tuple[float, float]]) -> dict[str, NDArray]:
    """The columns, with the remnant and the log prior. Those of calibration have these `normal` priors."""
    columns = measurement.columns(gps)
    if not measurement.model.tides:
        columns |= remnant(columns)
    columns["log_prior"] = prior.log_prior(measurement.model, gps, columns)
    for name, (mean, width) in normal.items():
        if width:
            columns["log_prior"] -= ((columns[name] - mean) / width) ** 2 / 2 + math.log(2 * math.pi * width**2) / 2
    return columns


def _sky(columns: dict[str, NDArray], snrs: dict[str, float], context: Context) -> tuple[SkyMap, Distances]:
    loudest_first = sorted(snrs, key=lambda name: -snrs[name])
    sky_map = make_sky_map(columns["ra"], columns["dec"], loudest_first, context.gps, given_sites(context.segments))
    return sky_map, distances_by_pixel(sky_map, columns["ra"], columns["dec"], columns["luminosity_distance"])


def _segment(measurement: Measurement, context: Context, least_mass: float) -> Segment:
    span, layout = measurement.span, measurement.span.layout
    start = context.gps + span.start
    stretches = {}
    for source in context.job.sources:
        begin = context.gps - measurement.model.window - layout.taper - span.room[source.detector]
        end = min(start + layout.duration, source.start + source.duration)
        band = span.f[np.isfinite(span.psds[source.detector])][[0, -1]]
        stretches[source.detector] = Stretch(begin, end, *band.tolist())
    band = layout.low, layout.high
    if grid := measurement.waveform.grid:
        band = grid.lowest, grid.highest
    elif has_black_hole(measurement.model.approximant):
        band = layout.low, NSBH_END
    elif measurement.model.tides:
        band = layout.low, max(layout.high, 2.0 ** math.ceil(math.log2(LATEST_MERGER / (SUN * least_mass))))
    rate = min(source.rate for source in context.job.sources)
    return Segment(start, layout.duration, rate, layout.taper, stretches, band)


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
