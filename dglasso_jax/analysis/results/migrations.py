"""From each released format of a saved result to the next."""

from typing import Any

import numpy as np
from scipy.special import erfc

from dglasso_jax.analysis.preprocessing.baseline import Baseline
from dglasso_jax.selection.prior import chance_of, edge_odds
from dglasso_jax.selection.result import Causes

Arrays = dict[str, Any]


def from_version_1(arrays: Arrays, text: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Version 1 had one lag and one recording, with no inputs, baseline, factors or p-values."""
    n = int(arrays["columns.fitted"].sum())
    scores = np.stack([arrays["scores_P"], arrays["scores_A"]], axis=1)
    p_values, baseline = erfc(scores * 0.5**0.5), Baseline.none(n)
    added = {
        "index0": arrays["index"],
        "p_values_P": p_values[:, 0],
        "p_values_A": p_values[:, 1],
        "terms.weights": np.stack([arrays["P"], arrays["A"]], axis=1),
        "terms.scores": scores,
        "terms.p_values": p_values,
        "terms.common": np.zeros((n, 1, n)),
        "inputs.means": np.zeros(0),
        "inputs.scales": np.zeros(0),
        "baseline.coefficients": baseline.coefficients,
        "baseline.levels": baseline.levels,
    }
    added |= {
        f"term_{key}": M[::-1].swapaxes(0, 1)
        for key, M in arrays.items()
        if key.startswith("bootstrap.")
    }
    index = [{"name": text["index_name"], "time_zone": text["time_zone"]}]
    described = {"attrs": {"time_columns": text["time_columns"]}, "index": index}
    return arrays | added, text | described | {"inputs": [], "factors": 0, "terms": []}


def from_version_2(arrays: Arrays, text: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Version 2 had no nonlinear terms, scales, outliers, steps, shared response or replicates.

    It did not list the constraints, but a forbidden term has no score and a known one no penalty.
    """
    fitted, scores = arrays["columns.fitted"], arrays["terms.scores"]
    n, none = int(fitted.sum()), np.zeros_like(scores[..., : len(fitted)])
    sources = np.append(fitted, np.ones(scores.shape[2] - len(fitted), bool))
    forbidden = scores[fitted][..., sources] == 0
    kept = np.concatenate([arrays["lambda_P"], arrays["lambda_A"]], axis=1) == 0
    kept = (
        kept.reshape(len(fitted), -1, len(fitted))[fitted][..., fitted]
        & ~np.eye(n, dtype=bool)[:, None]
    )
    constraints = np.where(forbidden, np.inf, np.nan)
    constraints[..., :n][kept] = 0
    added = {
        "scales": np.ones(len(arrays["values"])),
        "outliers": np.zeros((0, 2), int),
        "constraints": constraints,
        "same_step": np.where(forbidden[:, 1:, :n].all(1), np.inf, np.nan),
        "baseline.response": arrays["baseline.levels"][:0],
    }
    added |= {
        "nonlinear.terms": np.zeros((4, 0), np.int32),
        "nonlinear.means": np.zeros(n),
        "nonlinear.deviations": np.ones(n),
        "nonlinear.linear_parts": np.zeros((3, 0)),
        "nonlinear.coefficients": np.zeros((n, 0)),
    }
    added |= {f"nonlinear_edges.{name}": none for name in ("weights", "scores", "frequency")}
    return arrays | added | {"nonlinear_edges.p_values": none + 1}, text


@np.errstate(over="ignore")
def from_version_3(arrays: Arrays, text: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """Version 3 had no probabilities. They come from its scores, as if each pair were one term."""

    def probabilities(scores: np.ndarray) -> np.ndarray:
        own, found = np.eye(len(scores), scores.shape[1]) > 0, np.zeros(scores.shape)
        for among in (own & (scores > 0), ~own & (scores > 0)):
            odds, _, factors = edge_odds(
                np.square(scores), among, np.float64(len(arrays["values"]))
            )
            found[among] = chance_of(odds + factors)[among]
        return found

    of_inputs = arrays["terms.scores"][..., len(arrays["A"]) :].max(1)
    arrows = probabilities(np.hstack([arrays["scores_A"], of_inputs]))
    return arrays | {
        "chances.arrows": arrows,
        "chances.ties": probabilities(arrays["scores_P"]),
    }, text


def with_defaults(arrays: Arrays, text: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """A file that says nothing of hidden states, transforms or indicators has none."""
    causes = Causes.none(*arrays["terms.common"].shape[:2])
    absent = {f"causes.{name}": M for name, M in causes._asdict().items()}
    return absent | arrays, {"measurement": [{}, {}]} | text


MIGRATIONS = from_version_1, from_version_2, from_version_3
