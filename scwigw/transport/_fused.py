"""The solver of wIGW fused with evidence.

It minimises KL(P | E) + weight * wIGW(P) over the plans P with marginals a and b, where E is the plan that the
evidence proposes. The optimum is P[i, j] = E[i, j] exp(u[i] + v[j] + <w[i], y[j]>), with w the negative gradient of
the wIGW term in the barycenters.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from .._utils.arrays import moment, rms
from ._descent import FastSettings
from ._problem import as_history

#: Of the wIGW term against the evidence. More makes the query take the reference's shape, whatever the evidence.
WEIGHT = 1.0


class Solution(NamedTuple):
    u: np.ndarray
    w: np.ndarray
    history: Mapping[str, np.ndarray]
    converged: bool


def log_sum(logits: np.ndarray) -> np.ndarray:
    top = logits.max(axis=1, keepdims=True)
    logits -= top
    return top[:, 0] + np.log(np.exp(logits, out=logits).sum(axis=1))


def balance(logits: np.ndarray, proportions: np.ndarray) -> np.ndarray:
    """The u for which softmax(logits + u) has these mean `proportions`. Sinkhorn's steps stall on sure evidence."""

    def dual(u: np.ndarray) -> tuple[float, np.ndarray]:
        totals = logsumexp(logits + u, axis=1, keepdims=True)
        return totals.mean() - proportions @ u, np.exp(logits + u - totals).mean(axis=0) - proportions

    return minimize(dual, np.zeros(len(proportions)), jac=True, method="BFGS", options={"gtol": 1e-9}).x


def solve_fused(
    logits: np.ndarray,
    groups: list[np.ndarray],
    totals: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    settings: FastSettings,
) -> Solution:
    """Damped fixed-point steps on w, each with a Sinkhorn step on u that keeps the evidence's row sums.

    `logits` is log E, query cells by rows. Each of the `groups` of rows gets the `totals` of each query cell. The cells
    `y` have a length of about 1, so a step on w is the relative change of the plan that `settings.tol` bounds.
    """
    y = y.astype(logits.dtype)
    blocks = [np.ascontiguousarray(logits[:, rows]) for rows in groups]
    u = np.zeros(len(x))
    w = np.zeros((len(x), y.shape[1]))
    log_normalisers = np.column_stack([log_sum(block.copy()) for block in blocks])

    def sweep() -> tuple[np.ndarray, np.ndarray, float]:
        """The plan's row sums and barycenters, and its divergence from the evidence."""
        sums = np.empty(len(x))
        pulls = np.empty_like(w)
        gained = 0.0
        for rows, block, total, before in zip(groups, blocks, totals.T, log_normalisers.T, strict=True):
            odds = block + y @ w[rows].T.astype(y.dtype) + u[rows].astype(y.dtype)
            after = log_sum(odds)
            odds *= (total / odds.sum(axis=1) / len(y)).astype(y.dtype)[:, None]
            sums[rows] = odds.sum(axis=0)
            pulls[rows] = odds.T @ y
            gained += total @ (before - after) / len(y)
        return sums + 1e-30, pulls / (sums[:, None] + 1e-30), float(gained + sums @ u + np.vdot(pulls, w))

    a, barycenters, _ = sweep()
    centre = a @ barycenters
    x = x - a @ x
    x *= np.sqrt(a @ ((barycenters - centre) ** 2).sum(axis=1)) / rms(x, a)
    constant = float((moment(x, a) ** 2).sum())
    records = []
    for _ in range(settings.max_iter):
        sums, barycenters, divergence = sweep()
        centred = barycenters - centre
        cross = moment(x, a, centred)
        second = moment(centred, a)
        weak = constant - 2 * np.vdot(cross, cross) + np.vdot(second, second)
        step = 4 * WEIGHT * (x @ cross - centred @ second) - w
        residual = float(np.abs(sums - a).sum())
        records.append({"objective": divergence + WEIGHT * weak, "marginal_residual": residual})
        if max(np.sqrt(a @ (step**2).sum(axis=1)), 10 * residual) < settings.tol:
            return Solution(u, w, as_history(records), True)
        w += 0.7 * step
        u += np.log(a / sums) - 0.7 * (step * barycenters).sum(axis=1)
    return Solution(u, w, as_history(records), False)
