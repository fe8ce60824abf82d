"""The bridge to bilby, in both directions.

`Likelihood` lets bilby's samplers run on a likelihood of ours. `export_rule` lets bilby's own
``ROQGravitationalWaveTransient``, with its detectors and sky positions, run on a rule of ours.
"""

import copy
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
import roq_network as rn
from roq_network.likelihood import Likelihood as _OfNetwork

try:
    import bilby
    import h5py
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"roq_bilby needs {error.name}: install roq-burst with its [bilby] extra") from error

__all__ = ["Likelihood", "WaveformGenerator", "export_rule"]

_FORMAT = 1  # Of what an exported rule holds. bilby ignores it.
_KINDS = ("linear", "quadratic")
_EXTRINSIC = ("amplitude", "ellipticity")
_GEOMETRY = ("ra", "dec", "psi", "geocent_time")  # bilby applies these itself.
_CHECKED_POINTS = 32
_CHECK_MARGIN = 100  # On the squared error: a source's mixture of polarisations need not be the rule's own.

_Rule = rb.Rule | rn.Rule


class Likelihood(bilby.Likelihood):
    """One of our likelihoods, for ``bilby.run_sampler``.

    `priors` are those of the run. They are checked here, since one that reached beyond the likelihood's range
    would be cut off unnoticed. log L is relative to noise alone, so bilby's evidence equals its Bayes factor.

    For a network they may have bilby's `geocent_time` in place of tc, and `luminosity_distance` in place of the
    amplitude, which is its inverse.
    """

    def __init__(
        self, like: rb.ROQLikelihood | rb.FullLikelihood | rb.SumLikelihood | _OfNetwork, priors: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self._like = like
        self._names = list(like.names)
        self._start = 0.0
        bounds = dict(like.bounds)
        if isinstance(like, _OfNetwork) and "tc" not in priors and "geocent_time" in priors:
            self._names[-2] = "geocent_time"
            self._start = like.start
            bounds["geocent_time"] = (like.start + bounds["tc"][0] - 1e-6, like.start + bounds["tc"][1] + 1e-6)
        if isinstance(like, _OfNetwork) and "amplitude" not in priors and "luminosity_distance" in priors:
            self._names[-1] = "luminosity_distance"
            bounds["luminosity_distance"] = (0.0, math.inf)
        _check_priors(priors, {name: bounds[name] for name in self._names}, "the likelihood")
        if not isinstance(like, rb.FullLikelihood):  # A refused part would stop the run only when it got there.
            ranges = {name: _ends(priors[name]) for name in self._names}
            like.check_prior(ranges | {"tc": like.bounds["tc"]})

    def log_likelihood(self, parameters: Mapping[str, float] | None = None) -> float:
        values = self.parameters if parameters is None else parameters
        theta = [values[name] for name in self._names]
        theta[-2] -= self._start
        if self._names[-1] == "luminosity_distance":
            theta[-1] = 1 / theta[-1]
        return self._like(theta)

    def log_likelihood_ratio(self, parameters: Mapping[str, float] | None = None) -> float:
        return self.log_likelihood(parameters)

    def noise_log_likelihood(self) -> float:
        return 0.0


def _ends(prior: Any) -> tuple[float, float]:
    """The range of a bilby prior, or of a number."""
    return getattr(prior, "minimum", prior), getattr(prior, "maximum", prior)


def _check_priors(priors: Mapping[str, Any], bounds: Mapping[str, tuple[float, float]], owner: str) -> None:
    """Each of these parameters must be sampled or held, within its bounds."""
    for name, (least, most) in bounds.items():
        prior: Any = priors.get(name)
        is_constraint = isinstance(prior, bilby.core.prior.Constraint)
        if name in ("chirp_mass", "mass_ratio") and "mass_1" in priors and (prior is None or is_constraint):
            raise ValueError(
                f"the prior is in the component masses, and {owner} needs one in {name}. For the same density, sample "
                "bilby.gw.prior's UniformInComponentsChirpMass and UniformInComponentsMassRatio, and make mass_1 and "
                "mass_2 Constraints"
            )
        if prior is None:
            raise ValueError(f"priors lacks {name!r}; {owner} has {tuple(bounds)}")
        if is_constraint or not isinstance(prior, bilby.core.prior.Prior | int | float | np.number):
            raise ValueError(f"priors[{name!r}] must be a bilby prior, or a number to hold it fixed, not {prior!r}")
        low, high = _ends(prior)
        if not least <= low <= high <= most:
            cures = {"tc": "widen tc_range (tc is not a GPS time)", "geocent_time": "widen tc_range"}
            cure = cures.get(name, "widen the rule's bounds")
            raise ValueError(
                f"the prior of {name}, ({low:.12g}, {high:.12g}), reaches beyond {owner}'s range "
                f"({least:.12g}, {most:.12g}); narrow it, or {cure}"
            )


class WaveformGenerator(bilby.gw.WaveformGenerator):
    """A rule's model h as a bilby source, with plus = amplitude h and cross = -i ellipticity plus.

    Any detector then sees a constant times h, for which the rule holds. The parameters are the rule's own, which
    must lie within its bounds, `amplitude` and `ellipticity`: 0 for linear polarisation and +/-1 for circular.
    A rule of `roq_network` gives its own plus and cross times `amplitude`, and has no ellipticity.

    With ``roq=True`` it serves ``ROQGravitationalWaveTransient``. Otherwise it serves injections and the full
    likelihood, and is zero outside the rule's band. `grid` takes bilby's `duration`, `sampling_frequency` and
    `start_time`, which a likelihood fills in by itself.
    """

    def __init__(self, rule: _Rule, roq: bool = False, **grid: float) -> None:
        _refuse_a_sum(rule)
        extrinsic = ("amplitude",) if isinstance(rule, rn.Rule) else _EXTRINSIC
        if taken := sorted(set(rule.bounds) & {*extrinsic, *_GEOMETRY}):
            raise ValueError(f"the model's parameter {taken[0]!r} has another meaning in bilby; rename it")
        self._rule = rule
        part = rule.parts[0]  # Given several parts, bilby reads each one's nodes from the file.
        nodes = {"frequency_nodes_linear": part.nodes, "frequency_nodes_quadratic": part.quadratic_nodes}
        super().__init__(
            frequency_domain_source_model=_source,
            parameter_conversion=bilby.gw.conversion.identity_map_conversion,
            waveform_arguments=nodes if roq else {},
            **grid,
        )
        self.source_parameter_keys = {*rule.bounds, *extrinsic}

    def frequency_domain_strain(self, parameters: dict[str, float] | None = None) -> dict[str, Any]:
        # Checked before bilby's cache notes the parameters: it would answer a repeat with the last good waveform.
        if parameters is not None:
            if missing := sorted(self.source_parameter_keys - set(parameters)):
                raise ValueError(f"the parameters lack {missing[0]!r}; give it a prior, or a number to hold it fixed")
            for name, (low, high) in self._rule.bounds.items():
                if not low <= parameters[name] <= high:
                    raise ValueError(
                        f"{name}={parameters[name]:g} lies outside the rule's bounds ({low:g}, {high:g}); "
                        "narrow its prior, or build a wider rule"
                    )
        return super().frequency_domain_strain(parameters)

    def _strain_from_model(self, model_data_points: NDArray, model: Any, parameters: dict[str, Any]) -> dict[str, Any]:
        # bilby saves the source and its arguments with a result. It can save neither a method nor a rule.
        return model(model_data_points, self._rule, parameters)


def _refuse_a_sum(rule: _Rule) -> None:
    if isinstance(rule, rb.Rule) and rule.shape:
        raise ValueError("bilby has no sum of components; for two polarisations use roq_network.build_rule")


def _source(frequency_array: NDArray, rule: _Rule, parameters: Mapping[str, Any]) -> dict[str, Any]:
    def polarisations(f: NDArray) -> NDArray:
        point = {name: float(parameters[name]) for name in rule.bounds}
        h = parameters["amplitude"] * np.asarray(rule.model(f, **point), complex)
        return h if isinstance(rule, rn.Rule) else np.array([h, -1j * parameters["ellipticity"] * h])

    def named(pair: NDArray) -> dict[str, NDArray]:
        return {"plus": pair[0], "cross": pair[1]}

    if "frequency_nodes" in parameters:  # bilby's ROQ likelihood has put both sets of nodes together.
        pair = polarisations(parameters["frequency_nodes"].copy())  # A model may write to its argument.
        return {kind: named(pair[:, parameters[f"{kind}_indices"]]) for kind in _KINDS}
    if "frequency_nodes_linear" in parameters:
        raise ValueError("roq=True serves only ROQGravitationalWaveTransient; leave it out for any other use")
    band = (frequency_array >= rule.f[0]) & (frequency_array <= rule.f[-1])
    pair = np.zeros((2, frequency_array.size), complex)
    pair[:, band] = polarisations(frequency_array[band])
    return named(pair)


def _bilby_grid(f: NDArray) -> tuple[float, float, float]:
    """(flow, fhigh, seglen). bilby pairs the basis with the data by exact equality of frequencies."""
    duration = (f.size - 1) / (f[-1] - f[0])
    exact = 2.0 ** round(math.log2(duration))
    if not math.isclose(duration, exact, rel_tol=1e-12):
        raise ValueError(
            f"the rule is for a segment of {duration:g} s, where rounding can make bilby drop bins unnoticed; "
            f"build it for a power of two, such as {exact:g} s"
        )
    first = round(f[0] * exact)
    if not math.isclose(f[0] * exact, first, abs_tol=1e-9):
        raise ValueError(f"the rule starts between bilby's bins, at {f[0]:g} Hz; start it at {first / exact:g} Hz")
    return first / exact, (first + f.size - 1) / exact, exact


def _grid_record(grid: tuple[float, float, float]) -> NDArray:
    """The grid as bilby reads it from params.dat: a record with no dimension.

    Left to read an HDF5 file's grid itself, bilby up to 2.8.3 makes arrays of length 1 and takes them for numbers,
    which NumPy refuses from 2.4.
    """
    return np.array(grid, dtype=[("flow", float), ("fhigh", float), ("seglen", float)])


def _bases(part: rb.Part, bins: int) -> Iterator[tuple[str, NDArray, NDArray]]:
    """Each kind of basis, with zeros outside the part's band, and its nodes."""
    padding = ((0, 0), (part.band.start, bins - part.band.stop))
    yield "linear", np.pad(part.linear.matrix, padding), part.nodes
    yield "quadratic", np.pad(part.quadratic.matrix, padding), part.quadratic_nodes


def _write_hdf5(path: Path, rule: _Rule, grid: tuple[float, ...], names: Mapping[str, str | None]) -> None:
    with h5py.File(path, "w") as file:
        file.attrs["roq_burst_format"] = _FORMAT
        file["minimum_frequency_hz"], file["maximum_frequency_hz"], file["duration_s"] = grid
        for number, part in enumerate(rule.parts):
            for kind, matrix, nodes in _bases(part, rule.f.size):
                # bilby reads a row at a time. The zeros outside a narrow band compress to nothing.
                packing = {"chunks": (1, rule.f.size), "compression": "lzf"} if part.f.size < rule.f.size else {}
                file.create_dataset(f"basis_{kind}/{number}/basis", data=matrix, **packing)
                file[f"basis_{kind}/{number}/frequency_nodes"] = nodes
        for name in rule.bounds:
            if theirs := names.get(name, name):
                for kind in _KINDS:
                    file[f"prior_range_{kind}/{theirs}"] = _ranges(rule, name)


def _ranges(rule: _Rule, name: str) -> NDArray:
    """One parameter's (low, high) in each part."""
    return np.array([part.bounds[name] for part in rule.parts])


def _check_choice_of_part(rule: _Rule, single: bool, names: Mapping[str, str | None]) -> None:
    """bilby chooses among bases by the ranges in an HDF5 file, and takes the first that its own parameters fit."""
    if len(rule.parts) > 1 and not single:
        raise ValueError(
            f"a folder holds one basis, and the rule has {len(rule.parts)} parts; end the name in .hdf5, "
            "or build the rule without local_nodes"
        )
    for name, theirs in names.items():
        if theirs is None and np.ptp(_ranges(rule, name), axis=0).any():
            raise ValueError(
                f"the rule's parts differ in {name!r}, which the source lacks, so bilby could not choose among them; "
                "hold it fixed in the rule's bounds, or build the rule without local_nodes"
            )


def _write_npy(folder: Path, rule: _Rule, grid: tuple[float, ...]) -> None:
    folder.mkdir()
    for kind, matrix, nodes in _bases(rule.parts[0], rule.f.size):
        np.save(folder / f"B_{kind}.npy", matrix)
        np.save(folder / f"fnodes_{kind}.npy", nodes)
    np.savetxt(folder / "params.dat", [grid], "%.17g", header="flow fhigh seglen", footer=f"roq-burst format {_FORMAT}")


def _check_source(rule: _Rule, generator: Any, priors: Mapping[str, Any], shared: Mapping[str, str]) -> None:
    """At draws from the prior, the rule must interpolate any mixture of the source's polarisations, and its square."""
    f = rule.f
    source = copy.deepcopy(generator)
    source.duration, source.sampling_frequency = _bilby_grid(f)[2], 2 * f[-1]
    source.waveform_arguments["frequency_nodes"] = f
    for kind in _KINDS:
        source.waveform_arguments |= {f"frequency_nodes_{kind}": f, f"{kind}_indices": np.arange(f.size)}
    priors = copy.deepcopy(priors) if isinstance(priors, bilby.core.prior.PriorDict) else dict(priors)
    draws = (priors if hasattr(priors, "sample") else bilby.core.prior.PriorDict(priors)).sample(_CHECKED_POINTS)
    ranges = {theirs: _ranges(rule, name) for name, theirs in shared.items()}
    allowed = _CHECK_MARGIN * max(rule.tol, rule.error, rule.quadratic_error)
    for n in range(_CHECKED_POINTS):
        point = {name: float(column[n]) for name, column in draws.items()}
        waveforms = source.frequency_domain_strain(point)
        if not (isinstance(waveforms, Mapping) and "linear" in waveforms):
            raise ValueError(
                "the waveform_generator's source is not one for bilby's ROQ, which returns its 'linear' and "
                "'quadratic' polarisations, as bilby.gw.source.binary_black_hole_roq does"
            )
        holds = np.ones(len(rule.parts), bool)
        for name, ends in ranges.items():
            holds &= (ends[:, 0] <= point[name]) & (point[name] <= ends[:, 1])
        h = sum(math.cos(n + 2 * k) * mode for k, mode in enumerate(waveforms["linear"].values()))
        rows = {"linear": h, "quadratic": np.abs(h) ** 2}
        for kind, matrix, nodes in _bases(rule.parts[holds.argmax()], f.size):
            row = rows[kind] / (np.abs(rows[kind]).max() or 1.0)
            error = np.sum(np.abs(row - row[np.searchsorted(f, nodes)] @ matrix) ** 2) / (np.sum(np.abs(row) ** 2) or 1)
            if not error <= allowed:
                place = ", ".join(f"{name}={point[name]:.4g}" for name in ranges)
                raise ValueError(
                    f"the rule does not hold for bilby's source: at {place} its {kind} basis has a squared error of "
                    f"{error:.2g}, and it was built for {rule.tol:.2g}. Give bilby the rule's own waveform and "
                    "parameters, or build the rule for this one"
                )


def export_rule(
    rule: _Rule,
    path: str | os.PathLike[str],
    names: Mapping[str, str | None] | None = None,
    *,
    waveform_generator: Any = None,
    priors: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Write a rule in one of bilby's ROQ formats, atomically, and return the arguments that load it::

        ROQGravitationalWaveTransient(interferometers, priors=priors, **export_rule(rule, "rule.hdf5"))

    A path that ends in .hdf5 gives one file. Any other names a new folder, for .npy files and params.dat. A local
    rule needs the one file: each part becomes a basis, and bilby picks the one whose ranges hold its parameters.

    The HDF5 file records the rule's bounds, so that bilby refuses a wider prior.

    For a source model other than the rule's own, pass its `waveform_generator` and the run's `priors`. The rule is then
    checked against that source at draws from the prior, and refused if it does not hold. `names` gives the source's
    name for a parameter of the rule, or None where it has no such parameter. With `names` alone nothing can be
    checked, so there is a warning, and no `waveform_generator` is returned.
    """
    _refuse_a_sum(rule)
    path, grid = Path(path), _bilby_grid(rule.f)
    single = path.suffix == ".hdf5"
    if not single and path.suffix.lower() in (".hdf5", ".h5", ".hdf", ".npy", ".npz"):
        raise ValueError(f"bilby would not read {path}: end the name in .hdf5, or name a folder")
    if unknown := sorted(set(names or ()) - set(rule.bounds)):
        raise ValueError(f"names has {unknown[0]!r}, but the rule's parameters are {tuple(rule.bounds)}")
    _check_choice_of_part(rule, single, names or {})
    if not single and path.exists() and (path.is_file() or any(path.iterdir())):
        raise FileExistsError(f"{path} exists, and a folder cannot be replaced in one step; remove it or name another")
    shared = {name: theirs for name in rule.bounds if (theirs := (names or {}).get(name, name))}
    if priors is not None:
        _check_priors(priors, {theirs: rule.bounds[name] for name, theirs in shared.items()}, "the rule")
    if waveform_generator is not None:
        if priors is None:
            raise ValueError("the source is checked at draws from the prior; pass priors= with waveform_generator=")
        _check_source(rule, waveform_generator, priors, shared)
    elif names:
        message = (
            "the rule is not checked against your source, and bilby's log L is wrong if they differ; "
            "pass waveform_generator= and priors="
        )
        warnings.warn(message, rb.RuleWarning, stacklevel=2)
    else:
        waveform_generator = WaveformGenerator(rule, roq=True)
    arguments = {} if waveform_generator is None else {"waveform_generator": waveform_generator}

    path.parent.mkdir(parents=True, exist_ok=True)
    with rb._written_atomically(path) as draft:
        if single:
            _write_hdf5(Path(draft), rule, grid, names or {})
        else:
            _write_npy(Path(draft), rule, grid)
    files = {f"{kind}_matrix": str(path if single else path / f"B_{kind}.npy") for kind in _KINDS}
    return arguments | files | {"roq_params": _grid_record(grid) if single else str(path / "params.dat")}
