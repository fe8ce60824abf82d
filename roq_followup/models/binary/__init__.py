"""A compact binary, from LAL's waveforms."""
