"""The wavelets as another model borrows them: with their default prior, on the band of a burst's follow-up."""

from dataclasses import replace

from ...data.conditioning import Segment
from ...data.layout import SEISMIC_WALL, Layout
from ...fitting.job import Context
from ..ranges import BAND_CLEARANCE
from .model import Wavelets
from .posterior import WaveletSampler

TOP = 1024.0  # Hz


def lent_sampler(context: Context) -> WaveletSampler:
    """With the default band it shares the follow-up's cached rule."""
    job = context.job
    band = ((job.settings.band or (SEISMIC_WALL,))[0], min(job.layout.high, TOP))
    prior = Wavelets.from_options({"band": band}, [source.rate for source in job.sources]).prior
    prior = replace(prior, f0=(prior.f0[0], min(prior.f0[1], band[1] / BAND_CLEARANCE)))
    own_job = replace(job, settings=replace(job.settings, band=band))
    return WaveletSampler(prior, Context(own_job, context.gps, context.say))


def narrowed(segment: Segment, layout: Layout) -> Segment:
    """Without the bins above this layout's."""
    kept = slice(layout.bins.size)
    return replace(segment, layout=layout, data=segment.data[kept], psd=segment.psd[kept], other_psds={})
