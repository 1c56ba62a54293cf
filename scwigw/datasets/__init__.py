"""Example data: a simulated multiome that needs no network, and the paper's PBMC sample."""

from ._pbmc import pbmc_multiome
from ._simulated import simulated_multiome

__all__ = ["pbmc_multiome", "simulated_multiome"]
