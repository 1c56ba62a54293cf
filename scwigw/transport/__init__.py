"""Weak and ordinary inner-product Gromov-Wasserstein transport on plain arrays.

`__all__` is public. The other names here are for scwigw's own packages.
"""

from ._descent import FastSettings
from ._guarantee import RidgeGuarantee, ridge_guarantee
from ._igw import igw
from ._martingale import Gluing, glue, in_convex_order
from ._objectives import igw_objective, weak_objective
from ._paper import PaperSettings
from ._plan import BLOCK_ENTRIES, BlockPlan, FactoredPlan, GroupedPlan, MatrixPlan, Plan, as_plan
from ._problem import Problem, as_points
from ._relations import weak_gw_objective
from ._result import Result, as_history
from ._search import search_orientations
from ._weak_ot import weak_ot
from ._wigw import wigw

__all__ = [
    "FastSettings",
    "Gluing",
    "PaperSettings",
    "Plan",
    "Result",
    "RidgeGuarantee",
    "glue",
    "igw",
    "igw_objective",
    "in_convex_order",
    "ridge_guarantee",
    "weak_gw_objective",
    "weak_objective",
    "weak_ot",
    "wigw",
]
