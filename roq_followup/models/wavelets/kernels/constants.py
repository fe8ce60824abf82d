"""The numbers of the prior, and the sizes of the kernels' arrays. Importing them loads no compiled code."""

COUNT_RATIO = 0.7  # Each further wavelet is this much less likely.
MIN_SNR = 4.0  # The least r.m.s. network SNR of a wavelet. Weaker ones would cost nothing, and fit only noise.
SNR_INDEX = 3.0  # Above it the density falls as this power.
MIN_NORM = 1e-6  # A wavelet's norm counts as at least this share of what it would be under the lowest PSD.
SKY_INDEX = 3.0  # The volume that a network hears grows as this power of its response.
GLITCH_ODDS = 0.05  # That a given detector has a glitch beside a signal.
MAX_WAVELETS = 120  # The cost of a move grows as the cube of the count.
MAX_DETECTORS = 8
SIGNAL_OWNER = 0  # A wavelet of the glitch in detector d has the owner 1 + d.
