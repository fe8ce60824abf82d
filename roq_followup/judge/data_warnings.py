"""What the data themselves give reason to doubt, once the fits are known."""

from collections.abc import Sequence

from ..data.conditioning import check_whitening, conditioning_warnings
from ..data.curve_check import is_noiseless
from ..data.high_pass import high_pass_warnings
from ..fitting.interface import Judgement
from ..fitting.job import Context


def data_warnings(context: Context, judgements: Sequence[Judgement]) -> list[str]:
    """Of PSDs and flags; of what gates and filters hide of the first fit; and of the whitening of the last's rest."""
    first, last = judgements[0].reconstruction, judgements[-1].reconstruction
    searches = context.settings.searches
    window = max(search.window for search in searches)
    centre = context.gps + judgements[0].centre
    half = (judgements[0].layout or first.segments[0].layout).duration / 2
    noisy = {segment.detector for segment in context.segments if not is_noiseless(segment)}
    warnings: list[str] = []
    for source, segment in zip(context.job.sources, context.segments, strict=True):
        warnings += segment.warnings
        if source.detector in noisy:
            warnings += high_pass_warnings(source, context.gps, segment.layout)
        warnings += source.warnings(centre - half, centre + half, zeros=source.detector in noisy)
    for segment, fit in zip(first.segments, first.best, strict=True):
        warnings += conditioning_warnings(segment, fit, searches[0].frequencies, window)
    for segment, fit in zip(last.segments, last.best, strict=True):
        if segment.detector in noisy:
            warnings += check_whitening(segment, fit).warnings
    return warnings
