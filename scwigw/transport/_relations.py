"""The weak GW objective of a given plan, under each relation between conditional laws in the paper."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from .._numerics import refuse_dense
from ._exact import linear_ot
from ._objectives import problem_of
from ._plan import Plan

Relation = Literal["barycentric", "max_covariance", "w2", "kernel", "mmd", "average"]
Pairwise = Callable[[np.ndarray, np.ndarray], np.ndarray]
_MOST_NESTED = 500


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left @ right.T


def weak_gw_objective(
    x: ArrayLike,
    y: ArrayLike,
    plan: Plan | ArrayLike,
    *,
    relation: Relation = "barycentric",
    source_kernel: Pairwise = _inner,
    target_kernel: Pairwise = _inner,
) -> float:
    """The mean squared difference between how two source points relate and how their rows of `plan` do.

    This evaluates a plan. Only the barycentric relation has a solver, :func:`wigw`.

    ====================  ==========================  =====================================================
    `relation`            two source points           their two conditional laws
    ====================  ==========================  =====================================================
    `"barycentric"`       inner product               inner product of the means
    `"max_covariance"`    inner product               largest mean inner product over their couplings
    `"w2"`                distance                    2-Wasserstein distance
    `"kernel"`            `source_kernel`             inner product of the `target_kernel` mean embeddings
    `"mmd"`               `source_kernel` distance    maximum mean discrepancy under `target_kernel`
    `"average"`           `source_kernel`             `target_kernel`, the loss averaged: ordinary GW
    ====================  ==========================  =====================================================

    A kernel takes two arrays of points and returns the matrix of its values; the default is the inner product.

    Parameters
    ----------
    x, y
        The source and the target points, one in each row.
    plan
        The coupling, source by target points: an array or a :class:`Plan`.
    relation
        One of those in the table.
    source_kernel, target_kernel
        The kernels of a relation that takes them.

    Examples
    --------
    >>> weak_gw_objective([[1.0], [-1.0]], [[2.0], [-2.0]], [[0.5, 0.0], [0.0, 0.5]], relation="w2")
    2.0
    """
    if relation not in get_args(Relation):
        raise ValueError(f"relation must be one of {', '.join(get_args(Relation))}; got {relation!r}.")
    if relation not in ("kernel", "mmd", "average") and (source_kernel, target_kernel) != (_inner, _inner):
        raise ValueError(f'relation={relation!r} takes no kernel; use "kernel", "mmd" or "average".')
    problem, plan = problem_of(x, y, plan)
    x = problem.x
    y = problem.y
    a = problem.a
    refuse_dense(*(max(plan.shape),) * 2, "Subsample, or use weak_objective, which needs no Gram matrix.")
    laws = plan.to_dense() / a[:, None]
    source = source_kernel(x, x)
    target = target_kernel(y, y)
    related = _max_covariances(laws, target) if relation in ("max_covariance", "w2") else laws @ target @ laws.T

    if relation == "w2":
        source = cdist(x, x)
        related = _distances(related)
    elif relation == "mmd":
        source = _distances(source)
        related = _distances(related)
    losses = (source - related) ** 2
    if relation == "average":
        losses += laws @ target**2 @ laws.T - related**2
    return float(a @ losses @ a)


def _distances(products: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.add.outer(products.diagonal(), products.diagonal()) - 2 * products, 0))


def _max_covariances(laws: np.ndarray, gram: np.ndarray) -> np.ndarray:
    if len(laws) > _MOST_NESTED:
        raise ValueError(f"This relation solves a transport problem a pair; use at most {_MOST_NESTED} source points.")
    covariances = np.empty((len(laws), len(laws)))
    for i, k in combinations_with_replacement(range(len(laws)), 2):
        products = gram[np.ix_(laws[i] > 0, laws[k] > 0)]
        coupling = linear_ot(-products, laws[i][laws[i] > 0], laws[k][laws[k] > 0])
        covariances[i, k] = covariances[k, i] = np.vdot(coupling, products)
    return covariances
