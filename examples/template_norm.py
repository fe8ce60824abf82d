"""The paper's three ways to get <h|h> without a sum over all bins, in white noise and in coloured."""

import numpy as np
from toy_problem import BOUNDS, DATA, WEIGHTS, F, templates

import roq_burst as rb


def main() -> None:
    rule, points = rb.build_rule(rb.sine_gaussian, F, BOUNDS), templates()[:, :2]
    waveforms = np.array([rb.sine_gaussian(F, *point) for point in points])
    for colour, psd in {"white": np.ones(F.size), "coloured": 1 + (F / 2) ** 2}.items():
        like = rb.ROQLikelihood(rule, DATA, psd)
        nodes = rb.part_nodes(like.tables, 0)
        # The coefficients c = R h(nodes) belong to a basis that is orthonormal under this PSD. They cost O(m^2).
        _, r = np.linalg.qr((rule.linear.matrix * np.sqrt(WEIGHTS / psd)).T)
        norms = {
            "closed form": [rb.sine_gaussian_norm(*point) for point in points],  # It knows of no PSD.
            "quadrature": [rb.part_norm(like.tables, 0, rb.sine_gaussian(nodes, *point)) for point in points],
            "sum of |c|^2": np.sum(np.abs(waveforms[:, rule.linear.indices] @ r.T) ** 2, axis=1),
        }
        exact = np.abs(waveforms) ** 2 @ (WEIGHTS / psd)
        for name, values in norms.items():
            print(f"largest relative error, {colour} noise, {name}: {np.abs(values / exact - 1).max():.2g}")


if __name__ == "__main__":
    main()
