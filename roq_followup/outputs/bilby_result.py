"""A result as bilby stores one, for `bilby.read_in_result` and PESummary. It is written without importing bilby."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from ..fitting.records import FORMAT_VERSION

if TYPE_CHECKING:
    from ..result import Result

BILBY_RESULT = "bilby_result.json"


class Prior(NamedTuple):
    """A prior in bilby's terms: the name of its class, and the arguments."""

    kind: str
    arguments: dict[str, Any]


def between(kind: str, low: float, high: float, boundary: str | None = None) -> Prior:
    return Prior(kind, {"minimum": low, "maximum": high, "boundary": boundary})


def bilbys(kind: str, module: str, name: str) -> dict[str, Any]:
    """One of bilby's own functions or classes, as its files name it."""
    return {f"__{kind}__": True, "__module__": module, "__name__": name}


def bilby_json(
    result: "Result",
    fit: Any,
    columns: Mapping[str, NDArray],
    priors: Mapping[str, Prior],
    in_words: Mapping[str, str],
    likelihood: Mapping[str, Any] = {},
    renamed: Mapping[str, str] = {},
) -> str:
    """For a `fit` with `log_bayes` and `log_bayes_error`. `renamed` has other names for some columns.

    `likelihood` has what bilby records of its own, if it has a source for this model.

    Likelihoods are against noise, so the noise's evidence is 1, and the signal's is its Bayes factor.
    """
    content = {renamed.get(name, name): column.tolist() for name, column in columns.items()}
    priors = {renamed.get(name, name): prior for name, prior in priors.items()}
    fixed = [name for name, prior in priors.items() if prior.kind == "DeltaFunction"]
    parameters = [name for name in priors if name not in fixed]
    return json.dumps(
        {
            "label": "roq_followup",
            "sampler": "roq_burst",
            # PESummary takes a file for bilby's if this has the word.
            "version": f"roq-burst={result.versions['roq_burst']}, in the format of bilby",
            "search_parameter_keys": parameters,
            "parameter_labels": parameters,
            "parameter_labels_with_unit": parameters,
            "fixed_parameter_keys": fixed,
            "constraint_parameter_keys": [],
            "priors": {name: _stored_prior(name, prior) for name, prior in priors.items()},
            "use_ratio": True,
            "log_bayes_factor": fit.log_bayes,
            "log_evidence": fit.log_bayes,
            "log_noise_evidence": 0.0,
            "log_evidence_err": fit.log_bayes_error,
            "meta_data": {
                "format_version": FORMAT_VERSION,
                "gps": result.gps,
                "verdict": result.verdict,
                "warnings": list(result.warnings),
                "priors": dict(in_words),
                # Without this entry PESummary drops the evidence.
                "likelihood": {"interferometers": {name: {"name": name} for name in result.detectors}, **likelihood},
            },
            "posterior": {"__dataframe__": True, "content": content},
        }
    )


def _stored_prior(name: str, prior: Prior) -> dict[str, Any]:
    arguments = {"name": name, **prior.arguments}
    return {"__prior__": True, "__module__": "bilby.core.prior", "__name__": prior.kind, "kwargs": arguments}
