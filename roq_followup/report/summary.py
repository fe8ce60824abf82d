"""A result in a few lines of text."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..result import Result


def headline(result: "Result") -> str:
    decider = result.settings.decider
    return " ".join(filter(None, [decider.caveat(result), decider.sentence(result)]))


def summarise(result: "Result") -> str:
    decider, *others = result._models
    rows = decider.rows(result)
    if ranking := result.background:
        rows["rank in background"] = f"{ranking.rank} of {len(ranking.trials) + 1}"
    lines = [headline(result), *_table(rows)]
    for model in others:
        lines += [model.section, *_table(model.rows(result))]
    return "\n".join(lines + [f"warning: {warning}" for warning in result.warnings])


def _table(rows: dict[str, str]) -> list[str]:
    return [f"  {label:<22} {text}" for label, text in rows.items()]
