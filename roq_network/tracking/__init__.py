"""Sampling a binary that lasts for hours, or is so loud that the Earth's rotation or the arms' length matters.

One rule cannot hold the prior of such a binary, and each sky needs its own sums. So the posterior is found first:

1. `peak` searches the last seconds, and then follows the phase down to the lowest frequency.
2. `ridge` finds the waveforms that are about as good, without the data.
3. `sky_cells` maps the whole sky for one of them.
4. `marginal` hands `importance_sample` a problem that is nearly Gaussian, and draws each waveform's sky from the map.

The first three only choose where to draw. The weights are those of the likelihood itself.
"""
