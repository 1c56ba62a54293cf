"""Checks of plain arguments, made before any data is touched."""

from typing import Any


def check_choice(name: str, value: Any, allowed: tuple[str | None, ...]) -> None:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def check_key(name: str, key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`{name}` must be a name without '/', which h5mu and zarr cannot save; got {key!r}.")
