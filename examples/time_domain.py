"""An ROQ whose nodes are times, for a waveform that is known in the time domain."""

import itertools

import numpy as np
from toy_problem import BOUNDS, DATA, DURATION, RATE, TRUTH, WEIGHTS, F, templates

import roq_burst as rb

PSD = 1 + (F / 2) ** 2


def main() -> None:
    t = np.arange(DURATION * RATE) / RATE - DURATION / 2  # The burst is at t = 0, in the middle.
    grid = itertools.product(np.geomspace(*BOUNDS["alpha"], 120), np.linspace(*BOUNDS["f0"], 40))
    basis = rb.greedy_basis([rb.sine_gaussian_time(t, *point) for point in grid], tol=1e-14).basis
    interpolant = rb.empirical_interpolation(basis)
    nodes = t[interpolant.indices]
    print(f"nodes: {nodes.size} of {t.size} samples")

    # By Parseval's theorem <s|h> = sum_n filtered_n h(t_n), so the noise curve goes into the weights.
    filtered = 2 * np.fft.fftshift(np.fft.irfft(DATA / PSD))
    weights = interpolant.matrix @ filtered

    errors = [
        weights @ rb.sine_gaussian_time(nodes, alpha, f0, 0, a) - filtered @ rb.sine_gaussian_time(t, alpha, f0, 0, a)
        for alpha, f0, _, a in templates()
    ]
    print(f"largest error in <s|h>: {np.abs(errors).max():.2g}")
    shape = TRUTH[:2]
    print(f"<s|h> from the nodes in time: {weights @ rb.sine_gaussian_time(nodes, *shape):.7f}")
    print(f"<s|h> from all frequencies: {np.vdot(DATA, WEIGHTS / PSD * rb.sine_gaussian(F, *shape)).real:.7f}")


if __name__ == "__main__":
    main()
