"""One trigger, from strain to an `Outcome`. It goes through the job's models, and knows none by name."""

import platform
from dataclasses import replace
from importlib import import_module

from .fitting.job import Context, Job, Say, silent
from .fitting.outcome import Outcome
from .judge import background
from .judge.data_warnings import data_warnings


def analyse(job: Job, gps: float, say: Say = silent, recipe: str | None = None) -> Outcome:
    recipe = recipe or job.recipe()
    context = Context(job, gps, say)
    # Whatever can be refused from the data alone is refused before a rule is built.
    changes = _adapt_models(context)
    settings = context.settings
    if settings.background:
        context.trial_times = background.choose_trials(job.sources, gps, job.layout, settings)
    for model in settings.wanted:
        context.fits[model.name] = model.fit(context)

    judgements = [fit.judgement for fit in context.fits.values() if fit.judgement]
    decision = judgements[-1]
    trials, trial_warnings = background.run_trials(context, decision.trial) if decision.trial else ([], [])
    warnings = [*decision.first_warnings, *data_warnings(context, judgements), *changes]
    warnings += _model_warnings(context) + trial_warnings
    layout = decision.layout or decision.reconstruction.segments[0].layout
    return Outcome(
        gps=gps,
        verdict=decision.verdict,
        warnings=warnings,
        fits={name: fit.numbers for name, fit in context.fits.items()},
        products={name: fit.products for name, fit in context.fits.items()},
        background=background.rank(decision.statistic, trials) if trials else None,
        injection=dict(job.injection) if job.injection else None,
        settings=replace(settings, band=(layout.low, layout.high)),
        duration=layout.duration,
        lowest={str(detector): start for detector, start in layout.lowest},
        versions=_versions(),
        command=job.command,
        recipe=recipe,
    )


def _adapt_models(context: Context) -> list[str]:
    """Put in force each model as it can be fitted to this trigger's data, and return the warnings of that."""
    adapted = [model.adapted(context.segments) for model in context.settings.models]
    settings = replace(context.settings, models=tuple(model for model, _ in adapted))
    context.job = replace(context.job, settings=settings)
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
