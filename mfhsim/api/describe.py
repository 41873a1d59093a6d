"""A fit's summary, as plain values and as text."""

from typing import Any

import numpy as np
import pandas as pd


class Text(str):
    """A string that shows as itself at the prompt."""

    def __repr__(self) -> str:
        return str(self)


def json_ready(value: Any) -> Any:
    """Plain Python values for strict JSON: NaN becomes None, and infinity the text 'inf' or '-inf'."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def as_dict(fit: Any) -> dict[str, Any]:
    """The summary of a `Fit`."""
    sd = np.sqrt(np.where(np.diag(fit.A) > 0, np.diag(fit.A), np.nan))
    coefficients = zip(fit.coefficients, fit.beta, fit.beta_se, strict=True)
    summary = {
        name: getattr(fit, name) for name in ("structure", "estimator", "components", "converged", "on_boundary")
    }
    summary |= {
        "m": len(fit.areas),
        "coefficients": [{"name": n, "estimate": b, "se": se} for n, b, se in coefficients],
    }
    summary |= {"A": fit.A, "correlations": fit.A / np.outer(sd, sd), "parameters": fit.parameters}
    return dict(json_ready(summary | fit.criteria | {"notes": fit.notes}))


def as_text(summary: dict[str, Any]) -> Text:
    """`as_dict`'s result for reading."""
    names = summary["components"]

    def matrix(key: str, digits: str) -> str:
        return str(pd.DataFrame(summary[key], names, names, float).to_string(float_format=digits.format, na_rep="-"))

    coefficients = pd.DataFrame(summary["coefficients"]).set_index("name").rename_axis(None)
    coefficients["z"] = (coefficients["estimate"] / coefficients["se"]).map("{:.2f}".format)
    state = ("converged" if summary["converged"] else "NOT converged") + ", on the boundary" * summary["on_boundary"]
    values = {
        name: ", ".join(f"{v:.5g}" for v in np.ravel(np.array(value, float)))
        for name, value in summary["parameters"].items()
    }
    likelihood = "Restricted log-likelihood" if summary["restricted"] else "Log-likelihood"
    parts = [
        f"Fay-Herriot model: {summary['m']} areas, {len(names)} components, {summary['structure']}, "
        f"{summary['estimator']} ({state})",
        f"Coefficients\n{coefficients.to_string(float_format='{:.5g}'.format)}",
        f"A\n{matrix('A', '{:.5g}')}",
        f"Correlations\n{matrix('correlations', '{:.3f}')}" if len(names) > 1 else "",
        "; ".join(f"{name} = {text}" for name, text in values.items()),
        "{} {:.3f}, AIC {:.3f}, BIC {:.3f}".format(
            likelihood, *(np.float64(summary[key]) for key in ("log_likelihood", "aic", "bic"))
        ),
        "\n".join(f"Note: {note}" for note in summary["notes"]),
    ]
    return Text("\n\n".join(filter(None, parts)))
