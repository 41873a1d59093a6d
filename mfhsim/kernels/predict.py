"""The conditional mean and standard deviation of targets c'theta, and the colouring of normal draws."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import Pass, Rows, new_pass, pack
from .compiler import kernel
from .lanes import LANES, lanes, splat, sqrt, square, where, workspace
from .likelihood import flat_rows, put, residual, weight_matrix
from .linalg import packed


class Parts(NamedTuple):
    """Targets as sums of parts weight'theta_row, sorted by row, at most one for a target and a row."""

    target: np.ndarray  # (parts,)
    row: np.ndarray  # (parts,)
    group: np.ndarray  # (parts,)
    weight: np.ndarray  # (parts, s)
    n_targets: int


@kernel
def _predict(dims: Any, rows: Rows, parts: Parts, work: Pass, sums: Any, inputs: Any, out: Any) -> None:
    s, n = len(dims), len(inputs[0])
    repeats = n // len(inputs[1])
    y, A, beta, moments = lanes(work.y), lanes(work.A), lanes(work.beta), lanes(sums)
    W, r, Ac = square(dims), square(dims), square(dims)
    for first in range(0, n, LANES):
        width = min(LANES, n - first)
        for lane in range(width):
            put(inputs[0], first + lane, work.y, lane)
            put(inputs[1], (first + lane) // repeats, work.A, lane)
            put(inputs[2], (first + lane) // repeats, work.beta, lane)
        for t in range(2 * parts.n_targets):
            moments[t] = 0.0
        for part in range(len(parts.target)):
            if part == 0 or parts.group[part] != parts.group[part - 1]:
                weight_matrix(rows, parts.group[part], A, W)
            row, mean, variance = parts.row[part], splat(0.0), splat(0.0)
            residual(rows, row, y, beta, r)
            for a in range(s):
                value = splat(0.0)
                for b in range(s):
                    value += A[packed(a, b)] * parts.weight[part, b]
                Ac[a] = value
            for a in range(s):
                gain = splat(0.0)
                for b in range(s):
                    gain += W[a, b] * Ac[b]
                mean += parts.weight[part, a] * (y[row, a] - r[a]) + gain * r[a]
                variance += (parts.weight[part, a] - gain) * Ac[a]
            moments[parts.target[part], 0] += mean
            moments[parts.target[part], 1] += variance
        for t in range(parts.n_targets):
            moments[t, 1] = sqrt(where(moments[t, 1] > 0.0, moments[t, 1], 0.0))
            for lane in range(width):
                out[0, t, first + lane], out[1, t, first + lane] = sums[t, 0, lane], sums[t, 1, lane]


def predict(rows: Rows, parts: Parts, y: np.ndarray, A: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Mean c'(X beta + A W r) and standard deviation sqrt(c'(A - A W A)c), stacked as (2, targets, n).

    y is (n, rows, s); each row of A (n / r, s, s) and beta (n / r, p) serves r replicates in turn.
    """
    out = np.empty((2, parts.n_targets, len(y)))
    inputs = flat_rows(y), flat_rows(pack(A)), flat_rows(beta)
    _predict((0,) * y.shape[-1], rows, parts, new_pass(rows), workspace(parts.n_targets, 2), inputs, out)
    return out


@kernel
def _colour(dims: Any, group: Any, roots: Any, z: Any, out: Any) -> None:
    for i in range(len(z)):
        for draw in range(z.shape[1]):
            for row in range(len(group)):
                for a in range(len(dims)):
                    value = 0.0
                    for b in range(len(dims)):
                        value += roots[i, group[row], a, b] * z[i, draw, row, b]
                    out[i, draw, row, a] = value


def colour(group: np.ndarray, roots: np.ndarray, z: np.ndarray) -> np.ndarray:
    """roots[i, group[row]] @ z[i, draw, row], for roots (n, G, s, s) and z (n, draws, rows, s)."""
    out = np.empty(z.shape)
    roots, z = np.require(roots, float, ["C", "W"]), np.require(z, float, ["C", "W"])
    _colour((0,) * z.shape[-1], group.astype(np.uint64), roots, z, out)
    return out
