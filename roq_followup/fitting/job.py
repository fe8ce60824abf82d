"""What an analysis is given, and what a model is handed of it for one trigger."""

import copy
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import roq_burst as rb

from ..data.conditioning import Segment, Source
from ..data.copies import refuse_copies
from ..data.files import PerDetector
from ..data.layout import Layout
from ..data.noise_curves import NoiseCurve
from ..data.psd_choice import refuse_low_curve, whitened_segment
from ..errors import Spelling, current_spelling
from .interface import Fit, Model
from .records import FORMAT_VERSION
from .rule_cache import cached_rule
from .settings import Settings

Say = Callable[[str], None]


def silent(_: str) -> None:
    pass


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
    spelling: Spelling = field(default_factory=current_spelling)  # So that a worker words its messages alike.
    lowest: Sequence[PerDetector] = ()
    pool: Any = None  # Anything with `map`, to make one trigger's waveforms on.

    @property
    def detectors(self) -> list[str]:
        return [source.detector for source in self.sources]

    @property
    def layout(self) -> Layout:
        shared = self.settings.models[0].layout(self.settings.band, [source.rate for source in self.sources])
        return shared.with_lowest(self.lowest, self.detectors)

    def recipe(self) -> str:
        """A digest of all that a result depends on, by which a batch knows what is already done."""
        curves = {detector: curve.path for detector, curve in self.curves.items()}
        lowest = [self.layout.of(detector).low for detector in self.detectors]
        inputs = [[source.describe() for source in self.sources], curves, lowest]
        stamps = [source.stamp() for source in self.sources] + [curve.stamp() for curve in self.curves.values()]
        text = json.dumps([rb.__version__, FORMAT_VERSION, self.settings.to_stored(), inputs, stamps])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def segments(self, times: Sequence[float], avoid: Sequence[float] = ()) -> list[Segment]:
        """Each detector's data about its own one of `times`, with `avoid` kept out of the PSD too."""
        segments = []
        for source, time in zip(self.sources, times, strict=True):
            curve = self.curves.get(source.detector)
            segment = whitened_segment(source, time, self.layout, curve, avoid, self.settings.fit_psd)
            if curve is not None:
                refuse_low_curve(segment)
            segments.append(replace(segment, site=self.settings.models[0].sites.get(source.detector)))
        return segments


@dataclass
class Context:
    """One trigger of a job. `say` tells the user of each stage, and `fits` has those of the earlier models."""

    job: Job
    gps: float
    say: Say = silent
    fits: dict[str, Fit] = field(default_factory=dict)
    trial_times: list[list[float]] = field(default_factory=list)  # Of the background: a GPS time for each detector.

    @property
    def settings(self) -> Settings:
        return self.job.settings

    @cached_property
    def segments(self) -> list[Segment]:
        """Each detector's data about the trigger, in the user's order. Time zero is the trigger."""
        segments = self.job.segments([self.gps] * len(self.job.sources))
        refuse_copies(segments)
        return segments

    def adopt(self, model: Model) -> None:
        """Put this model in force in place of the one of its kind, as when the data call for wider ranges."""
        layout = self.job.layout
        models = tuple(model if each.name == model.name else each for each in self.settings.models)
        self.job = replace(self.job, settings=replace(self.settings, models=models))
        if self.job.layout != layout:
            vars(self).pop("segments", None)

    def under(self, model: Model) -> "Context":
        """A copy that has adopted the model."""
        other = copy.copy(self)
        other.adopt(model)
        return other

    def build_rule(self, *arguments: Any, **options: Any) -> rb.Rule:
        """`roq_burst.build_rule`, through the cache."""
        return cached_rule(self.job.cache, self.say, *arguments, **options)
