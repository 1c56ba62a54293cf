"""Compiled loops."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache:
    """numba's own cache stops the run if one of its files is damaged, or cannot be written."""

    def __init__(self, cache: Any) -> None:
        self._own = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def load_overload(self, *details: Any) -> Any:
        try:
            return self._own.load_overload(*details)
        except Exception:  # a damaged pickle may raise anything
            with suppress(OSError):
                self._own.flush()
            return None

    def save_overload(self, *details: Any) -> None:
        with suppress(Exception):
            self._own.save_overload(*details)


def compiled(**options: Any) -> Callable[[Function], Function]:
    """numba's `njit`, without the GIL, and cached where there is a folder to write to."""

    def decorate(function: Function) -> Function:
        try:
            dispatcher: Any = njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:
            return njit(nogil=True, **options)(function)
        if hasattr(dispatcher, "_cache"):
            dispatcher._cache = _ForgivingCache(dispatcher._cache)
        return dispatcher

    return decorate
