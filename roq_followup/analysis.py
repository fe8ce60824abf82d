"""One trigger, from strain to a `Result`. It goes through the job's models, and knows none by name."""

import platform
from dataclasses import replace
from importlib import import_module

from .data.conditioning import check_whitening
from .errors import InputError
from .fitting.interface import Judgement
from .fitting.job import Context, Job, Say, silent
from .fitting.records import Detector
from .fitting.settings import Settings
from .judge import background
from .judge.data_warnings import data_warnings
from .privacy import NOTHING_GIVEN, Private
from .result import Result


def analyse(
    job: Job, gps: float, say: Say = silent, recipe: str | None = None, private: Private = NOTHING_GIVEN
) -> Result:
    recipe = recipe or job.recipe()
    context = Context(job, gps, say)
    # Whatever can be refused from the data alone is refused before a rule is built.
    changes = _adapt_models(context)
    if context.settings.background:
        context.trial_times = background.choose_trials(job.sources, gps, job.layout, context.settings)
    for model in context.settings.wanted:
        context.fits[model.name] = model.fit(context)
    settings = context.settings  # A fit may have adopted other ranges.

    judgements = [fit.judgement for fit in context.fits.values() if fit.judgement]
    decision = judgements[-1]
    trials, trial_warnings = background.run_trials(context, decision.trial) if decision.trial else ([], [])
    warnings = [*decision.first_warnings, *data_warnings(context, judgements), *changes]
    warnings += _model_warnings(context) + trial_warnings
    others, other_warnings = _analyse_variants(job, gps, say, private)
    warnings += other_warnings
    layout = decision.layout or decision.reconstruction.segments[0].layout
    in_force = replace(settings, band=(layout.low, layout.high)).to_stored()
    return Result._of_fits(
        {name: fit.numbers for name, fit in context.fits.items()},
        decision.verdict,
        Settings.from_stored([type(model) for model in settings.models], private.hide(in_force)),
        gps=gps,
        warnings=private.hide(warnings),
        detectors=_detectors(context, decision, private),
        products={name: fit.products for name, fit in context.fits.items()},
        background=background.rank(decision.statistic, trials) if trials else None,
        injection=dict(job.injection) if job.injection else None,
        duration=layout.duration,
        lowest={str(detector): start for detector, start in layout.lowest},
        versions=_versions(),
        command=job.command,
        recipe=recipe,
        others=others,
        _private=private,
    )


def _analyse_variants(job: Job, gps: float, say: Say, private: Private) -> tuple[dict[str, Result], list[str]]:
    """One that fails costs only its own result."""
    others, warnings = {}, []
    for name, settings in job.settings.variants().items():
        say(f"Again, with {name}")
        try:
            others[name] = analyse(replace(job, settings=settings), gps, say, private=private)
        except InputError as error:
            warnings.append(f"{name} has no result: {error}")
        else:
            warnings += [f"{name} has warnings of its own, in its folder."] if others[name].warnings else []
    return others, warnings


def _detectors(context: Context, decision: Judgement, private: Private) -> dict[str, Detector]:
    decider = context.settings.decider
    numbers = context.fits[decider.name].numbers
    shown = decision.reconstruction
    detectors = {}
    for source, segment, fit in zip(context.job.sources, shown.segments, shown.best, strict=True):
        snr, glitch = decider.in_detector(numbers, decision.verdict, source.detector)
        detectors[source.detector] = Detector(
            snr=snr,
            whitened_variance=check_whitening(segment, fit).variance,
            strain=private.hide(source.describe()),
            psd=private.hide(segment.psd_origin),
            glitch=glitch,
        )
    return detectors


def _adapt_models(context: Context) -> list[str]:
    """Put in force each model as it can be fitted to this trigger's data, and return the warnings of that."""
    adapted = [model.adapted(context.segments) for model in context.settings.models]
    for model, _ in adapted:
        context.adopt(model)
    return [warning for _, warnings in adapted for warning in warnings]


def _model_warnings(context: Context) -> list[str]:
    """Those of the fit that decides, and then those of the others under their titles."""
    decider = context.settings.decider
    deciding = list(context.fits[decider.name].warnings)
    others = [
        model.warning_prefix + warning
        for model in context.settings.wanted
        for warning in context.fits[model.name].warnings
        if warning not in deciding
    ]
    return deciding + others


def _versions() -> dict[str, str]:
    names = ("roq_burst", "numpy", "scipy", "numba", "lal", "h5py", "matplotlib")
    return {"python": platform.python_version()} | {name: import_module(name).__version__ for name in names}
