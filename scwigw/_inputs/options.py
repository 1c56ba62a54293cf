"""Checks of plain arguments, made before any data is touched."""

from numbers import Integral
from typing import Any


def check_choice(name: str, value: Any, allowed: tuple[str | None, ...]) -> None:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def check_embedding_options(preset: str | None, n_comps: int | None, random_state: int) -> None:
    check_choice("preset", preset, (None, "paper"))
    if n_comps is not None and not (isinstance(n_comps, Integral) and 2 <= n_comps <= 200):
        raise ValueError(f"`n_comps` must be a whole number from 2 to 200; got {n_comps!r}.")
    if preset == "paper" and n_comps is not None:
        raise ValueError('preset="paper" fixes eight components; leave out `n_comps` or the preset.')
    if not (isinstance(random_state, Integral) and 0 <= random_state < 2**32):
        raise ValueError(f"`random_state` must be a whole number from 0 to 2**32 - 1; got {random_state!r}.")


def check_key(name: str, key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`{name}` must be a name without '/', which h5mu and zarr cannot save; got {key!r}.")
