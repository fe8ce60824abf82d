"""A result in a few lines of text."""

from ..fitting.outcome import Outcome


def headline(outcome: Outcome) -> str:
    decider = outcome.settings.decider
    return " ".join(filter(None, [decider.caveat(outcome), decider.sentence(outcome)]))


def summarise(outcome: Outcome) -> str:
    decider, *others = outcome.models
    rows = decider.rows(outcome)
    if ranking := outcome.background:
        rows["rank in background"] = f"{ranking.rank} of {len(ranking.trials) + 1}"
    lines = [headline(outcome), *_table(rows)]
    for model in others:
        lines += [model.section, *_table(model.rows(outcome))]
    return "\n".join(lines + [f"warning: {warning}" for warning in outcome.warnings])


def _table(rows: dict[str, str]) -> list[str]:
    return [f"  {label:<22} {text}" for label, text in rows.items()]
