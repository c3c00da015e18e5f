"""The summary as strict JSON."""

import json
import math
from dataclasses import asdict
from typing import Any

from poquim._report.findings import Findings, Interval


def as_json(findings: Findings) -> str:
    """The findings as one JSON object, with null for each number that is not finite."""
    facts = "level", "nobs", "omitted", "converged", "loglik", "aic", "bic"
    document = {
        "formula": findings.formula,
        "method": findings.method.name,
        **findings.method.facts,
        **({"correlation": findings.correlation} if findings.correlation else {}),
        **({"traits": findings.traits, "records": findings.records} if findings.traits else {}),
        "cov": findings.estimator.name,
        **{key: getattr(findings, key) for key in facts},
        "coefficients": findings.coefficients,
        "components": {
            name: {
                **_interval(row.interval),
                "normal_se": row.normal_se,
                "share": row.share,
                "levels": row.levels,
                "kurtosis": findings.kurtoses.get(name),
            }
            for name, row in findings.components.items()
        },
        "quantities": {name: _interval(each) for name, each in findings.quantities.items()},
        "tests": [asdict(test) for test in findings.tests],
        "cautions": findings.cautions,
        **_further(findings),
    }
    return json.dumps(_finite(document), indent=2, allow_nan=False)


def _further(findings: Findings) -> dict[str, Any]:
    """The keys that are there only if the model has them, or they were asked for."""
    anova, predictions = findings.anova, findings.predictions
    every = {
        "iterative": findings.exactness and asdict(findings.exactness),
        "notes": findings.notes or None,
        "ratios": findings.ratios or None,
        "heterogeneity": findings.heterogeneity,
        "anova": None if anova is None else anova.to_dict("index"),
        "means": {name: t.to_dict("records") for name, t in findings.means.items()} or None,
        "pairs": {name: t.to_dict("records") for name, t in findings.pairs.items()} or None,
        "predictions": None if predictions is None else predictions.to_dict("records"),
        "mean_scale": findings.mean_scale,
        "prediction_scale": findings.prediction_scale,
    }
    return {key: value for key, value in every.items() if value is not None}


def _interval(each: Interval) -> dict[str, Any]:
    return {
        "estimate": each.estimate,
        "se": each.se,
        "lower": each.lower,
        "upper": each.upper,
        "boundary": each.edges,
    }


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
