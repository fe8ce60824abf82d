"""What the data themselves give reason to doubt, once the fits are known."""

from collections.abc import Sequence

from roq_network.sky import bar_warnings

from ..data.conditioning import check_whitening, conditioning_warnings
from ..data.copies import copy_warnings
from ..fitting.interface import Judgement
from ..fitting.job import Context


def data_warnings(context: Context, judgements: Sequence[Judgement]) -> list[str]:
    """Of copies and flags; of what gates and filters hide of the first fit; and of the whitening of the last's rest."""
    first, last = judgements[0].reconstruction, judgements[-1].reconstruction
    searches = context.settings.searches
    window = max(search.window for search in searches)
    centre = context.gps + judgements[0].centre
    half = (judgements[0].layout or first.segments[0].layout).duration / 2
    warnings = bar_warnings(context.job.detectors) + copy_warnings(first.segments)
    for source in context.job.sources:
        warnings += source.warnings(centre - half, centre + half)
    for segment, fit in zip(first.segments, first.best, strict=True):
        warnings += conditioning_warnings(segment, fit, searches[0].frequencies, window)
    for segment, fit in zip(last.segments, last.best, strict=True):
        warnings += check_whitening(segment, fit).warnings
    return warnings
