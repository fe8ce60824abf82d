"""Reasons to doubt a binary: what its fit leaves, the ends of its prior, and who hears it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

import roq_network as rn
from roq_network.event_rule import log_spaced, summed_about

from ...data.conditioning import VARIANCE_SLACK, Segment
from ...data.layout import MAX_DELAY
from ...errors import option, rounded
from ...fitting.job import Context
from ...judge.residual import FALSE_ALARM
from ...judge.scan import Tile, Times, echo, loudest_tile
from ...judge.verdict import SIGNAL
from .choices import Choices
from .inspiral import LONGEST, SPARE, Inspiral, Span, time_to_merger
from .search import Found, Rival

HEARD = 4.0  # The SNR from which the other detectors together confirm what one has.
ECHO = 4.3  # Likewise for a tile, whose time is not known as well.
_TRIED_SAMPLES = 40  # For the SNR of the higher modes.
BETTER = 12.0  # A template's log L sums each detector's best, and must beat the fit's by this to be better.
LEAST_RIVAL = 32.0  # Noise alone gives no template such a log L.
NEAR_TRACK = 0.3  # s
BANDS = 12  # Of equal SNR², in the χ² test.


class Leftover(NamedTuple):
    """Each detector's loudest tile in the residual, with its time after the trigger, and the warnings."""

    tiles: dict[str, Tile]
    warnings: list[str]


def leftover(
    model: Choices,
    context: Context,
    inspiral: Inspiral,
    fits: NDArray,
    rival: Rival,
    best: Mapping[str, float],
    is_found: bool,
) -> Leftover:
    """Test what the best fit leaves along its track, and say if it looks like more of the signal or a glitch."""
    pairs = list(zip(inspiral.segments, fits, strict=True))
    tiles = {segment.detector: loudest_tile(segment, fit, near_track(inspiral, best)) for segment, fit in pairs}
    warnings = list(_better_template(model, context.gps, rival, best["log_likelihood"]))
    for detector, tile in tiles.items():
        if tile.false_alarm < FALSE_ALARM:
            echoes = {s.detector: echo(s, fit, tile, 2 * MAX_DELAY) for s, fit in pairs if s.detector != detector}
            warnings.append(_tile_warning(model, detector, tile._replace(time=tile.time + inspiral.centre), echoes))
    if is_found and not warnings and chance_along_track(inspiral.segments, fits) < FALSE_ALARM:
        warnings.append(
            "What is left after the fit is not noise: it follows the binary's track, so it looks like more of the "
            f"signal. {_richer(model)}"
        )
    return Leftover({name: tile._replace(time=tile.time + inspiral.centre) for name, tile in tiles.items()}, warnings)


def near_track(inspiral: Inspiral, best: Mapping[str, float]) -> Times:
    """Where a glitch can touch a binary. A long segment of real noise often has one elsewhere, which does no harm."""

    def times(frequency: float, q: float) -> tuple[float, float]:
        earliest, latest = (time_to_merger(best["chirp_mass"], frequency * math.exp(side / q)) for side in (-1, 1))
        margin = NEAR_TRACK + q / (math.pi * frequency)
        merger = best["time_offset"] - inspiral.centre
        return merger - earliest - margin, merger - latest / SPARE**2 + margin

    return times


def is_better(rival: Rival, log_l: float) -> bool:
    """What one detector alone has is left to the tiles."""
    is_lone = _in_the_others(rival.snrs) < HEARD < max(rival.snrs.values()) and len(rival.snrs) > 1
    return rival.log_l >= max(log_l + BETTER, LEAST_RIVAL) and not is_lone


def _better_template(model: Choices, gps: float, rival: Rival, log_l: float) -> Iterator[str]:
    if not is_better(rival, log_l):
        return
    cures = []
    if not model.chirp_mass[0] <= rival.chirp_mass <= model.chirp_mass[1]:
        cures.append(f"Widen {option('chirp_mass')}.")
    if model.counterpart:
        cures.append(f"Check {' and '.join(map(option, model.counterpart))}.")
    if abs(rival.time) > model.window:
        cures.append(f"Use {option('gps', round(gps + rival.time, 2))}.")
    yield (
        f"What is left after the fit is not noise, and looks like more of the signal: a binary of chirp mass "
        f"{rounded(rival.chirp_mass)} at {rival.time:+.2f} s fits better, by {rival.log_l - log_l:.0f} in ln L. "
        + " ".join(cures or [f"The sampler may have missed it; narrow {option('chirp_mass')} about it."])
    )


def _tile_warning(model: Choices, detector: str, tile: Tile, echoes: Mapping[str, float]) -> str:
    left = (
        f"What is left after the fit is not noise: {detector} keeps a tile of SNR {tile.snr:.1f} at "
        f"{tile.frequency:.0f} Hz and {tile.time:+.2f} s."
    )
    # A glitch drags the fit with it, which leaves a fainter echo in the other detectors.
    heard = [name for name, snr in echoes.items() if snr > max(ECHO, tile.snr / 2)]
    if heard:
        return f"{left} {' and '.join(heard)} has it too, so it looks like more of the signal. {_richer(model)}"
    why = "No other detector has as much, so it looks like" if echoes else "It may be more of the signal, or"
    cure = "Leave that detector out." if model.fits_glitches else f"Add {option('glitches', True)} to fit it too."
    return f"{left} {why} a glitch, which can bias every parameter. {cure}"


def _richer(model: Choices) -> str:
    more = "" if model.precessing else ", or take a waveform with precession, as the default is"
    return f"Widen the priors{more}."


def chance_along_track(segments: Sequence[Segment], fits: NDArray) -> float:
    """That noise leaves so much along the fit, in bands that each hold an equal share of its SNR² (Allen 2005)."""
    total = freedom = 0.0
    for segment, fit in zip(segments, fits, strict=True):
        weighted = 4 / segment.layout.duration * fit.conj() / segment.psd
        power = (weighted * fit).real
        if power.any():
            bands = np.minimum(BANDS * np.cumsum(power) / power.sum(), BANDS - 1).astype(int)
            overlaps = weighted * (segment.data - fit)
            norms = np.bincount(bands, power)
            sums = np.bincount(bands, overlaps.real) ** 2 + np.bincount(bands, overlaps.imag) ** 2
            total += np.sum(sums[norms > 0] / norms[norms > 0])
            freedom += 2 * np.count_nonzero(norms)
    return float(special.chdtrc(freedom, total / (1 + VARIANCE_SLACK))) if freedom else 1.0


def _in_the_others(snrs: Mapping[str, float]) -> float:
    return math.hypot(*sorted(max(snr, 0) for snr in snrs.values())[:-1])


def lone_warnings(snrs: Mapping[str, float]) -> Iterator[str]:
    if _in_the_others(snrs) < HEARD - 1:
        loudest = max(snrs, key=snrs.__getitem__)
        yield f"Only {loudest} hears it, so nothing but its shape tells it from a glitch."


def counterpart_warnings(model: Choices, log_odds: float) -> Iterator[str]:
    if log_odds < -SIGNAL:
        flags = " and ".join(map(option, model.counterpart))
        yield f"The data speak against {flags}: with aligned spins, ln B is higher by {-log_odds:.0f} without."


def search_warnings(found: Found, log_l: float) -> Iterator[str]:
    if found.log_l > log_l + BETTER + 3:
        yield (
            f"The search's best template has ln L = {found.log_l:.0f} in the detectors apart, and the best sample "
            f"{log_l:.0f}. The sampler may have missed a mode, or the detectors may not share one signal."
        )


def higher_mode_warnings(span: Span, columns: Mapping[str, NDArray]) -> Iterator[str]:
    """For a fit of the dominant mode alone. IMRPhenomXHM gives the others' SNR, as an r.m.s. over some samples."""
    places = log_spaced(span.f.size, span.f, 200)
    weights = summed_about(places, np.sum([1 / psd for psd in span.psds.values()], axis=0))
    model: Any = rn.lal_waveform("IMRPhenomXHM")
    squared_snrs = []
    for row in np.linspace(0, len(columns["network_snr"]) - 1, _TRIED_SAMPLES, dtype=int):
        source = {name: columns[name][row] for name in ("chirp_mass", "mass_ratio", "chi_1", "chi_2", "theta_jn")}
        powers = {m: np.sum(np.abs(h(span.f[places], **source)) ** 2 @ weights) for m, h in model.harmonics.items()}
        squared_snrs.append(columns["network_snr"][row] ** 2 * (sum(powers.values()) / powers[2] - 1))
    snr = math.sqrt(np.mean(squared_snrs))
    if snr > HEARD:
        yield (
            f"The waveform lacks the higher modes, which would have an SNR of about {snr:.0f}. If the strain has them, "
            "the inclination, the distance and the mass ratio are wider than they need be, and may be biased."
        )


def band_warnings(context: Context, span: Span, is_tracked: bool) -> Iterator[str]:
    used, chirp_mass = span.layout, span.chirp_mass
    if raised := span.raised_from(context.job.layout):
        starts = ", ".join(f"{used.of(name).low:g} Hz in {name}" for name in raised)
        cause = "The strain, since its start or its last gap, is too short"
        if used.duration >= LONGEST and not is_tracked:
            cause = f"For this waveform and SNR a segment is {LONGEST} s at most, which is too short"
        yield (
            f"{cause} for the whole inspiral of a chirp mass of {rounded(chirp_mass)}, so the lowest frequency is "
            f"raised to {starts}. That costs SNR, and biases nothing."
        )
