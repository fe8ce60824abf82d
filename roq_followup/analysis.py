"""One trigger, from strain to the contents of result.json."""

import hashlib
import json
import math
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from importlib import import_module
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from . import background, verdict
from .conditioning import Segment, Source, check_whitening, condition
from .errors import InputError
from .fit import Comparison, Fit, Fitter
from .network import Weighted, weigh
from .noise_curves import NoiseCurve
from .output import FORMAT_VERSION
from .rule_cache import cached_rule
from .settings import Layout, Settings, choose_layout

DRAWN_FITS = 100  # Samples that are evaluated on all bins, to check the quadrature and to be drawn.


@dataclass(frozen=True)
class Job:
    """Everything but the trigger time. It pickles, so that a batch can send it to its workers."""

    sources: Sequence[Source]
    settings: Settings
    cache: Path
    curves: Mapping[str, NoiseCurve] = field(default_factory=dict)
    command: str = ""
    injection: Mapping[str, float] | None = None
    threads: int | None = None

    @property
    def layout(self) -> Layout:
        return choose_layout(self.settings, [source.rate for source in self.sources])

    def recipe(self) -> str:
        """A digest of all that a result depends on, by which a batch knows what is already done."""
        inputs = [[source.describe() for source in self.sources], {d: c.path for d, c in self.curves.items()}]
        paths = [item.path for item in (*self.sources, *self.curves.values()) if hasattr(item, "path")]
        stamps = [(s.st_size, s.st_mtime_ns) for s in (os.stat(os.path.expanduser(path)) for path in paths)]
        text = json.dumps([rb.__version__, FORMAT_VERSION, asdict(self.settings), inputs, stamps])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def segment(self, source: Source, centre: float, avoid: Sequence[float] = ()) -> Segment:
        return condition(source, centre, self.layout, self.curves.get(source.detector), avoid)


@dataclass(frozen=True)
class Analysis:
    """`waveforms` is shaped (fits, detectors, bins), with the best fit first."""

    result: dict
    samples: dict[str, NDArray]
    segments: list[Segment]
    waveforms: NDArray


def analyse(job: Job, gps: float, say: Callable[[str], None] = lambda _: None) -> Analysis:
    settings, layout, recipe = job.settings, job.layout, job.recipe()
    # Whatever can be refused from the data alone is refused before the rule is built.
    segments = [job.segment(source, gps) for source in job.sources]
    trials = background.choose_trials(job.sources, gps, layout, settings) if settings.background else []
    fitter = Fitter(cached_rule(layout, settings, job.cache, say), settings, gps, job.threads)

    say("Sampling")
    parts = [weigh(fitter.rule, segment, settings) for segment in segments]
    comparison = fitter.compare(parts, settings.effective_samples)
    without = _without_suspects(fitter, parts, comparison)
    signal = comparison.signal
    waveforms, error = _on_all_bins(signal, segments)
    variants = _other_psds(fitter, signal)
    whitening = [check_whitening(segment, fit) for segment, fit in zip(segments, waveforms[0], strict=True)]
    warnings = [note for s in job.sources for note in s.notes(gps - layout.duration / 2, gps + layout.duration / 2)]
    warnings += [warning for _, found in whitening for warning in found]
    warnings += verdict.doubts(comparison, settings, variants, error)

    others, left_out = _run_trials(job, fitter, trials, say)
    warnings += left_out
    statistic = background.statistic(signal.log_bayes, comparison.log_bayes_coherent)
    best = signal.best
    detectors = {
        segment.detector: {
            "snr": best[f"snr_{segment.detector}"],
            "alone": _summary(comparison.alone.get(segment.detector, signal)),
            "whitened_variance": variance,
            "strain": source.describe(),
            "psd": segment.psd_origin,
        }
        for source, segment, (variance, _) in zip(job.sources, segments, whitening, strict=True)
    }
    result = {
        "format_version": FORMAT_VERSION,
        "gps": gps,
        "verdict": verdict.decide(
            signal.log_bayes, comparison.log_bayes_coherent, [fit["log_bayes_coherent"] for fit in without.values()]
        ),
        **_summary(signal),
        "log_bayes_coherent": comparison.log_bayes_coherent,
        "log_bayes_coherent_error": comparison.log_bayes_coherent_error,
        "ellipticity": signal.quantiles("ellipticity"),
        "time_offset": signal.quantiles("time_offset"),
        "best_fit": best,
        "detectors": detectors,
        "without": without,
        "effective_samples": signal.ess,
        "rhat": signal.rhat if math.isfinite(signal.rhat) else None,
        "quadrature_error": error,
        "psd_dependence": variants,
        "background": background.rank(statistic, others) if others else None,
        "warnings": warnings,
        "injection": job.injection,
        "settings": asdict(settings) | {"band": [layout.low, layout.high], "duration": layout.duration},
        "versions": _versions(),
        "command": job.command,
        "recipe": recipe,
    }
    return Analysis(result, signal.samples, segments, waveforms)


def _summary(fit: Fit) -> dict:
    return {
        "network_snr": fit.best["network_snr"],
        "log_bayes": fit.log_bayes,
        "log_bayes_error": fit.log_bayes_error,
        **{name: fit.quantiles(name) for name in ("f0", "q", "hrss")},
        "converged": fit.converged,
    }


def _on_all_bins(fit: Fit, segments: Sequence[Segment]) -> tuple[NDArray, float]:
    """Waveforms of the best sample and some others, and the quadrature's largest error in ln L among them."""
    values = fit.samples["log_likelihood"]
    rows = [values.argmax(), *np.linspace(0, len(values) - 1, DRAWN_FITS).astype(int)]
    order = [segment.detector for segment in fit.like.segments]
    waveforms = fit.like.waveforms({name: column[rows] for name, column in fit.samples.items()})
    waveforms = waveforms[:, [order.index(segment.detector) for segment in segments]]
    full = [sum(s.inner(s.data - h / 2, h) for s, h in zip(segments, row, strict=True)) for row in waveforms]
    return waveforms, float(np.abs(full - values[rows]).max())


def _other_psds(fitter: Fitter, fit: Fit) -> dict[str, dict]:
    segments, variants = fit.like.segments, {}
    for label in dict.fromkeys(label for segment in segments for label in segment.other_psds):
        parts = [weigh(fitter.rule, segment.with_psd(label), fitter.settings) for segment in segments]
        variants[label] = _summary(fitter.fit(parts, snrs=fit.snrs))
    return variants


def _without_suspects(fitter: Fitter, parts: Sequence[Weighted], comparison: Comparison) -> dict[str, dict]:
    """The other detectors' coherent fit, for each one whose glitch may be counting against a real signal."""
    found = {}
    for name in verdict.suspects(comparison) if len(parts) > 2 else ():
        fit = fitter.fit([part for part in parts if part.segment.detector != name], snrs=comparison.signal.snrs)
        if fit.log_bayes >= verdict.SIGNAL:
            rest = Comparison(fit, {other: alone for other, alone in comparison.alone.items() if other != name})
            found[name] = _summary(fit) | {"log_bayes_coherent": rest.log_bayes_coherent}
    return found


def _run_trials(
    job: Job, fitter: Fitter, trials: list[list[float]], say: Callable[[str], None]
) -> tuple[list[dict], list[str]]:
    """The trigger's own analysis at other times, with the trigger kept out of the PSD; and any warning."""
    found, refusals = [], []
    for number, times in enumerate(trials, 1):
        say(f"Background trial {number} of {len(trials)}")
        try:
            segments = [job.segment(s, time, [fitter.gps]) for s, time in zip(job.sources, times, strict=True)]
            trial = fitter.compare([weigh(fitter.rule, segment, job.settings) for segment in segments])
        except InputError as error:
            refusals.append(str(error))
            continue
        found.append(
            {
                "gps": {segment.detector: time for segment, time in zip(segments, times, strict=True)},
                "kind": "off source" if len(set(times)) == 1 else "time slide",
                "network_snr": trial.signal.best["network_snr"],
                "log_bayes": trial.signal.log_bayes,
                "log_bayes_coherent": trial.log_bayes_coherent,
                "statistic": background.statistic(trial.signal.log_bayes, trial.log_bayes_coherent),
                "converged": all(fit.converged for fit in (trial.signal, *trial.alone.values())),
            }
        )
    return found, [f"{len(refusals)} of {len(trials)} background trials are left out. {r}" for r in refusals[:1]]


def _versions() -> dict[str, str]:
    names = ("roq_burst", "numpy", "scipy", "numba", "lal", "h5py", "matplotlib")
    return {"python": platform.python_version()} | {name: import_module(name).__version__ for name in names}
