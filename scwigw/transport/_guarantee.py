"""The constants of the paper's contraction theorem for a strong ridge."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._problem import Problem


@dataclass(frozen=True)
class RidgeGuarantee:
    """What the projected A-B iteration is proved to do. Outside the regime, `step` and `rate` are NaN."""

    #: Twice the largest eigenvalue of the source's second moment; the ridge has to exceed it.
    threshold: float
    #: Whether it does.
    holds: bool
    #: The modulus of strong monotonicity of the saddle operator.
    alpha: float
    #: Its Lipschitz constant, L.
    lipschitz: float
    #: The common step for A and B with the best proved rate, alpha / L^2. Any step below twice this contracts.
    step: float
    #: q, the factor by which that step shrinks the distance to the saddle point.
    rate: float
    #: The oracle error for an inner suboptimality of 1.
    error_scale: float

    def oracle_error(self, suboptimality: float) -> float:
        """Bound on the error of the saddle operator when the weak OT block is solved to `suboptimality`.

        Parameters
        ----------
        suboptimality
            How far the inner objective may lie above its minimum.
        """
        return self.error_scale * float(np.sqrt(suboptimality))

    def distance_bound(self, distance: float, iterations: int, suboptimality: float = 0.0) -> float:
        """Bound on the distance to the saddle point after `iterations` steps from `distance` away.

        Parameters
        ----------
        distance
            From the start to the saddle point.
        iterations
            The number of outer steps.
        suboptimality
            As in :meth:`oracle_error`.
        """
        decay = self.rate**iterations
        return decay * distance + self.step * (1 - decay) / (1 - self.rate) * self.oracle_error(suboptimality)


def ridge_threshold(problem: Problem) -> float:
    return 2 * float(np.linalg.eigvalsh(problem.source_moment)[-1])


def ridge_guarantee(
    x: ArrayLike, y: ArrayLike, a: ArrayLike | None = None, b: ArrayLike | None = None, *, ridge: float
) -> RidgeGuarantee:
    """Say whether `ridge` makes the outer problem convex-concave, and how fast its iteration then contracts.

    Parameters
    ----------
    x, y
        The source and the target points, one in each row.
    a, b
        Their masses; by default all equal.
    ridge
        The weight of the ridge on the barycenters.

    Examples
    --------
    >>> guarantee = ridge_guarantee([[1.0], [-1.0]], [[1.0], [-1.0]], ridge=4.0)
    >>> guarantee.threshold, guarantee.holds, guarantee.alpha
    (2.0, True, 2.0)
    """
    problem = Problem.checked(x, y, a, b, ridge)
    if ridge == 0:
        raise ValueError("The guarantee needs a positive ridge.")
    threshold = ridge_threshold(problem)
    moments = np.array([threshold / 2, problem.radius_b])
    alpha = min(4 - 4 * threshold / ridge, 2.0)
    lipschitz = float(np.linalg.norm(np.diag([4.0, 2.0]) + 8 / ridge * np.sqrt(np.outer(moments, moments)), 2))
    holds = ridge > threshold
    step = alpha / lipschitz**2 if holds else np.nan
    rate = float(np.sqrt(1 - step * alpha))
    return RidgeGuarantee(threshold, holds, alpha, lipschitz, step, rate, 4 * float(np.sqrt(moments.sum() / ridge)))
