"""The compiled code of the sine-Gaussian."""
