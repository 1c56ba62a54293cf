"""Label ATAC cells from an RNA reference by weak inner-product Gromov-Wasserstein transport."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ._utils.messages import DoubtWarning, settings

if TYPE_CHECKING:
    from . import datasets, get, io, metrics, pl, pp, tl, transport
    from ._atlas.atlas import Atlas

__all__ = ["Atlas", "DoubtWarning", "datasets", "get", "io", "metrics", "pl", "pp", "settings", "tl", "transport"]


def __getattr__(name: str) -> Any:
    # Everything loads on first use: anndata alone takes a second, and brings in Dask wherever that is installed.
    if name == "__version__":
        return version(__name__)
    if name == "Atlas":
        return import_module("._atlas.atlas", __name__).Atlas
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
