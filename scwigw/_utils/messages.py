"""What scwigw tells the user while it works."""

import json
import logging
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class DoubtWarning(UserWarning):
    """The labels may be wrong; the message says why, and what would settle it."""


@dataclass(slots=True)
class Settings:
    #: Hide the log and the progress bars. Warnings still show.
    quiet: bool = False


#: Set `scwigw.settings.quiet = True` to hide the log and the progress bars.
settings = Settings()


class _Option(str):
    def __format__(self, value: str) -> str:
        if not option.as_flags:
            return f"{self!s}={value if value == 'None' else json.dumps(value)}" if value else f"`{self!s}`"
        flag = "--seed" if self == "random_state" else "--" + self.replace("_", "-")
        return f"{flag} {value.lower()}".strip()


class _Options:
    #: Set by the command.
    as_flags = False

    def __getattr__(self, name: str) -> _Option:
        return _Option(name)


#: In a message, {option.genes} and {option.prior:pairs} are spelt as Python's arguments, or as the command's flags.
option = _Options()


class _Fallback(logging.Handler):
    """Prints the log unless the program has set up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.root.handlers:
            print(self.format(record), file=sys.stderr)


log = logging.getLogger("scwigw")
log.setLevel(logging.INFO)
log.addHandler(_Fallback())
log.addFilter(lambda _record: not settings.quiet)


def progress(steps: Iterable[Any] | None, description: str, total: int | None = None) -> Any:
    """A progress bar that appears once the work has taken a few seconds, on a terminal or in a notebook alone."""
    from tqdm import tqdm

    watched = "ipykernel" in type(sys.stderr).__module__ or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(steps, desc=description, total=total, delay=3, leave=False, disable=settings.quiet or not watched)


def listed(names: Iterable[Any], most: int = 6) -> str:
    """A few names for a message."""
    shown = [repr(str(name)) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "") or "none"


def choose_from(names: Iterable[Any], otherwise: str, most: int = 12) -> str:
    """The remedy for a name that is not there."""
    names = list(names)
    return f"name one of {listed(names, most)}" if names else otherwise


def check_choice(name: str, value: Any, allowed: tuple[str | None, ...]) -> None:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def check_key(name: str, key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`{name}` must be a name without '/', which h5mu and zarr cannot save; got {key!r}.")
