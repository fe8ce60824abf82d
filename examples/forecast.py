"""How well the Einstein Telescope and Cosmic Explorer would measure a binary of neutron stars.

    python examples/forecast.py --masses 1.4 1.35 --distance 200 --detectors E1 E2 E3 CE40

The data are the signal without noise, under LAL's design curves, so it needs no files. From 5 Hz it takes about a
minute and 4 GB. It writes forecast.png: the posterior, and the ellipses that the Fisher matrix predicts.
"""

import argparse
import itertools
import warnings

import lal
import lalsimulation
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import roq_network as rn

GPS = 1_400_000_000.0
MOST_SPIN, MOST_LAMBDA = 0.05, 5000.0
FAINT = 30.0  # Below this SNR the search may lose a binary.
UNITS = {
    "chirp_mass": "M☉",
    "mass_ratio": "",
    "luminosity_distance": "Mpc",
    "theta_jn": "rad",
    "ra": "rad",
    "dec": "rad",
}
LABELS = {
    "chirp_mass": "chirp mass, off by (ppm)",
    "mass_ratio": "mass ratio",
    "luminosity_distance": "distance (Mpc)",
    "theta_jn": "inclination (rad)",
    "ra": "right ascension (rad)",
    "dec": "declination (rad)",
}
# For the Fisher matrix's differences. Each turns the phase by far less than a radian.
STEPS = {"chirp_mass": 1e-9, "mass_ratio": 1e-6, "lambda_1": 0.01, "lambda_2": 0.01, "tc": 1e-6, "amplitude": 1e-9}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--masses", type=float, nargs=2, default=(1.4, 1.35), help="in M☉, in the detectors' frame")
parser.add_argument("--spins", type=float, nargs=2, default=(0.02, -0.01), help="along the orbit's axis, within 0.05")
parser.add_argument("--lambdas", type=float, nargs=2, default=(400.0, 500.0), help="the tidal deformabilities")
parser.add_argument("--distance", type=float, default=200.0, help="in Mpc")
parser.add_argument("--angles", type=float, nargs=4, default=(0.9, 2.0, 0.5, 0.7), metavar=("ι", "RA", "DEC", "ψ"))
parser.add_argument("--detectors", nargs="+", default=("E1", "E2", "E3", "CE40"), choices=("E1", "E2", "E3", "CE40"))
parser.add_argument("--band", type=float, nargs=2, default=(5.0, 2048.0), metavar=("LOW", "HIGH"), help="in Hz")
args = parser.parse_args()
heavier, lighter = args.masses
if not (heavier >= lighter > 0 and max(map(abs, args.spins)) < MOST_SPIN and args.distance > 0):
    parser.error(f"give the heavier mass first, spins within {MOST_SPIN}, and a positive distance")

# ---- The source, the priors and the noise

chirp_mass = (heavier * lighter) ** 0.6 / (heavier + lighter) ** 0.2
duration = int(1.06 * 5 / 256 * (chirp_mass * lal.MTSUN_SI) ** (-5 / 3) * (np.pi * args.band[0]) ** (-8 / 3)) + 4
f = np.arange(args.band[0] * duration, args.band[1] * duration) / duration
truth = {"chirp_mass": chirp_mass, "mass_ratio": lighter / heavier, "phase": 1.0, "tc": duration - 2.0}
truth |= zip(("chi_1", "chi_2", "lambda_1", "lambda_2"), (*args.spins, *args.lambdas), strict=True)
truth |= zip(("theta_jn", "ra", "dec", "psi"), args.angles, strict=True)
truth |= {"amplitude": 1 / args.distance, "luminosity_distance": args.distance}
prior = {
    "chirp_mass": (0.99 * chirp_mass, 1.01 * chirp_mass),
    "mass_ratio": (min(0.5, truth["mass_ratio"] / 2), 1.0),
    **dict.fromkeys(("chi_1", "chi_2"), (-MOST_SPIN, MOST_SPIN)),
    **dict.fromkeys(("lambda_1", "lambda_2"), (0.0, MOST_LAMBDA)),
    "phase": (0.0, 2 * np.pi),
    "luminosity_distance": (args.distance / 10, 10 * args.distance, np.square),
}


def design_psd(detector: str, frequencies: NDArray) -> NDArray:
    fill, lowest = lalsimulation.SimNoisePSDEinsteinTelescopeP1600143, 1.0
    if detector == "CE40":
        fill, lowest = lalsimulation.SimNoisePSDCosmicExplorerP1600143, 5.0
    series = lal.CreateREAL8FrequencySeries("", lal.LIGOTimeGPS(0), 0.0, 1 / 16, lal.DimensionlessUnit, 16 * 4096)
    fill(series, lowest)
    known = series.data.data > 0
    return np.interp(frequencies, np.flatnonzero(known) / 16, series.data.data[known], left=np.inf, right=np.inf)


def likelihood(data: dict[str, NDArray]) -> rn.EventLikelihood:
    model = rn.lal_waveform("IMRPhenomXAS_NRTidalv2", dominant_mode=True)
    psd = {name: design_psd(name, f) for name in data}
    tc_range = (truth["tc"] - 0.1, truth["tc"] + 0.1)
    return rn.EventLikelihood(
        model, f, prior, data, psd, GPS - truth["tc"], tc_range, polarisation="inclination", response="moving"
    )


# ---- The likelihood

silence = likelihood(dict.fromkeys(args.detectors, np.zeros(f.size)))
names = silence.names
data = silence.signals([truth[name] for name in names])
del silence
like = likelihood(data)
del data

# ---- The Fisher matrix, <∂h/∂θ_j|∂h/∂θ_k>, with each bounded prior as a Gaussian of its variance

few = np.geomspace(f[0], f[-1], 2000)
roots = np.sqrt([4 * np.gradient(few) / design_psd(name, few) for name in args.detectors])


def whitened(name: str, step: float) -> NDArray:
    moved = {each: np.array([truth[each] + step * (each == name)]) for each in names}
    return (roots * list(like.signals_of(moved, 0, few).values())).ravel().view(float)


def slope(name: str) -> NDArray:
    step = STEPS.get(name, 1e-6)
    lower = 0.0 if name in prior and truth[name] - step < prior[name][0] else -step
    upper = 0.0 if name in prior and truth[name] + step > prior[name][1] else step
    return (whitened(name, upper) - whitened(name, lower)) / (upper - lower)


widths = [np.ptp(prior[name]) if name in prior else 2 * np.pi for name in names]
root = np.linalg.qr(
    np.vstack([np.transpose([slope(name) for name in names]), np.diag(12**0.5 / np.array(widths))]), "r"
)
spreads = dict(zip(names, np.linalg.inv(root), strict=True))  # The covariance of two parameters is their rows' product.
spreads["luminosity_distance"] = -(args.distance**2) * spreads["amplitude"]

# ---- The posterior

snr = np.linalg.norm(whitened("tc", 0.0))
print(f"SNR: {snr:.1f}")
warnings.filterwarnings("ignore", "(chi|lambda)_. presses")  # The data measure only a sum of each pair.
try:
    posterior = rn.importance_sample(like, prior, effective_samples=4000)
except ValueError as error:
    parser.error(f"an SNR of {snr:.1f} is too faint to follow; bring the source nearer" if snr < FAINT else str(error))
for name, unit in UNITS.items():
    sampled, predicted = posterior.samples[name].std(), np.linalg.norm(spreads[name])
    print(f"width of {name}, posterior and Fisher: {sampled:.3g} {predicted:.3g} {unit}".strip())

# ---- The figure


def shown(name: str, values: NDArray) -> NDArray:
    return 1e6 * (values / chirp_mass - 1) if name == "chirp_mass" else values


figure = Figure((9, 9), layout="constrained")
panels = figure.subplots(len(LABELS) - 1, len(LABELS) - 1, sharex="col", sharey="row")
circle = np.sqrt(-2 * np.log(0.1)) * np.array([[np.cos(a), np.sin(a)] for a in np.linspace(0, 2 * np.pi, 200)])
for (column, x), (row, y) in itertools.combinations(enumerate(LABELS), 2):
    axes = panels[row - 1, column]
    axes.plot(
        *(shown(name, posterior.samples[name][::4]) for name in (x, y)),
        ".",
        ms=2,
        mew=0,
        color="#0072B2",
        label="posterior",
    )
    ellipse = circle @ np.linalg.qr(np.transpose([spreads[x], spreads[y]]), "r") + [truth[x], truth[y]]
    axes.plot(shown(x, ellipse[:, 0]), shown(y, ellipse[:, 1]), color="#D55E00", label="Fisher matrix, 90 %")
    axes.plot(shown(x, truth[x]), shown(y, truth[y]), "+", color="black", label="the source")
    axes.set(xlabel=LABELS[x], ylabel=LABELS[y])
    axes.locator_params(nbins=3)
    axes.ticklabel_format(useOffset=False)
    axes.label_outer()
for axes in panels[np.triu_indices(len(panels), 1)]:
    axes.set_visible(False)
figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="upper right", frameon=False)
figure.savefig("forecast.png", dpi=110)
