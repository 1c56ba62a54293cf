"""Weak and ordinary inner-product Gromov-Wasserstein transport on plain arrays."""

from ._descent import FastSettings
from ._igw import igw
from ._objectives import igw_objective, weak_objective
from ._paper import PaperSettings
from ._plan import Plan
from ._problem import Result
from ._theory import Gluing, RidgeGuarantee, glue, in_convex_order, ridge_guarantee, weak_gw_objective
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
