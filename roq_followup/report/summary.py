"""A result in a few lines of text."""

from ..fitting.outcome import Outcome
from ..judge.verdict import SENTENCES


def headline(outcome: Outcome) -> str:
    caveat = outcome.settings.decider.caveat(outcome)
    return f"{caveat} {SENTENCES[outcome.verdict]}" if caveat else SENTENCES[outcome.verdict]


def summarise(outcome: Outcome) -> str:
    decider, *others = outcome.models
    rows = decider.rows(outcome)
    if ranking := outcome.background:
        rows["rank in background"] = f"{ranking.rank} of {len(ranking.trials) + 1}"
    lines = [headline(outcome), *_table(rows)]
    for model in others:
        lines += [f"As {model.title}", *_table(model.rows(outcome))]
    return "\n".join(lines + [f"warning: {warning}" for warning in outcome.warnings])


def _table(rows: dict[str, str]) -> list[str]:
    return [f"  {label:<22} {text}" for label, text in rows.items()]
