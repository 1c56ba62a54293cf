"""The parameters that many public functions share, described once."""

import inspect
from collections.abc import Callable
from string import Template
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PARAMETERS = {
    "data": "data\n    An object that :func:`scwigw.tl.align` has run on.",
    "key": "key\n    The `key_added` of `align`.",
    "ax": "ax\n    The axes to draw into.",
    "show": "show\n    Whether to show the plot, or else return its axes. By default it is shown unless `ax` is given.",
    "cache_dir": "cache_dir\n    Where to keep the files; by default `SCWIGW_CACHE`, or else the user's cache folder.",
    "truth_and_predicted": "truth, predicted\n    Each cell's true class, and its label.",
    "points": "x, y\n    The source and the target points, one in each row.",
    "masses": "a, b\n    Their masses; by default all equal.",
    "plan": "plan\n    The coupling, source by target points: an array or a :class:`Plan`.",
    "ridge": "ridge\n    The weight of the ridge on the barycenters.",
}


def shared_parameters(function: _Function) -> _Function:
    """Replace each `$name` in the function's docstring by that parameter's description."""
    function.__doc__ = Template(inspect.getdoc(function) or "").substitute(_PARAMETERS)
    return function
