"""A fit's estimates and settings as the plain data of result.json, and back."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.parameters import Parameter, Parameters
from structest.results.estimates import Convergence, Estimates, Sample
from structest.results.identification import Identification

AnyFit = TypeVar("AnyFit", bound=Estimates)


def describe(fit: Estimates) -> dict[str, Any]:
    errors = {kind: fit.standard_errors(kind).to_dict() for kind in fit.covariances}
    default, status = fit.standard_errors(), fit.status
    value = {"objective": fit.objective} if fit.loglik is None else {"loglik": fit.loglik}
    return {
        "method": fit.method,
        "converged": fit.converged,
        **value,
        "statistics": fit.statistics,
        "covariance_kind": fit.covariance_kind,
        "parameters": {
            name: {"estimate": estimate, "se": default[name], "status": status[name]}
            | {f"se_{kind}": errors[kind][name] for kind in errors}
            for name, estimate in fit.params.items()
        },
        "flat_directions": fit.identification.flat_directions if fit.identification else [],
        "specification": fit.specification,
        "options": fit.options,
        "sample": {k: v for k, v in asdict(fit.sample).items() if k not in ("origin", "lacking")},
        "versions": fit.versions,
        "devices": fit.devices,
        "convergence": asdict(fit.convergence),
        "definitions": [
            {
                key: value
                for key, value in asdict(parameter).items()
                if key != "remainder_of" or value
            }
            for parameter in fit.parameters.values()
        ],
        "identification": fit.identification and _stored_identification(fit.identification),
        "covariances": fit.covariances,
    }


def _stored_identification(found: Identification) -> dict[str, Any]:
    return {"firm" if k == "identified" else k: value for k, value in asdict(found).items()}


def plain(value: Any) -> Any:
    """Strict JSON: a number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def restore(kind: type[AnyFit], content: dict[str, Any], tables: dict[str, pd.DataFrame]) -> AnyFit:
    def number(value: float | None, otherwise: float = math.nan) -> float:
        return otherwise if value is None else value

    parameters = Parameters(
        Parameter(
            **p
            | {"lower": number(p["lower"], -math.inf), "upper": number(p["upper"], math.inf)}
            | {"remainder_of": tuple(p.get("remainder_of", ()))}
        )
        for p in content["definitions"]
    )
    found, search, sample = content["identification"], content["convergence"], content["sample"]
    return kind(
        method=content["method"],
        parameters=parameters,
        params={name: entry["estimate"] for name, entry in content["parameters"].items()},
        objective=-number(content["loglik"])
        if "loglik" in content
        else number(content["objective"]),
        convergence=Convergence(
            search["converged"],
            search["message"],
            number(search["gradient_norm"]),
            tuple(map(number, search["history"])),
        ),
        sample=Sample(**(sample | {"flow": tuple(FlowStep(**step) for step in sample["flow"])})),
        specification=content["specification"],
        versions=content["versions"],
        devices=content["devices"],
        identification=found
        and Identification(
            tuple(found["names"]),
            tuple(found["on_bound"]),
            identified=np.array(found["firm"], dtype=float),
            flat=np.array(found["flat"], dtype=float),
            eigenvalues=np.array(found["eigenvalues"], dtype=float),
            limits=np.array(found.get("limits", ()), dtype=float),
        ),
        covariances={kind: np.array(v, dtype=float) for kind, v in content["covariances"].items()},
        covariance_kind=content["covariance_kind"],
        statistics={name: number(value) for name, value in content["statistics"].items()},
        tables=tables,
        options=content["options"],
    )
