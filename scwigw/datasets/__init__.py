"""Example data: a simulated multiome that needs no network, a real unpaired example, and the paper's PBMC sample."""

from ._blood_and_marrow import blood_and_marrow
from ._pbmc import pbmc_multiome
from ._simulated import simulated_multiome

__all__ = ["blood_and_marrow", "pbmc_multiome", "simulated_multiome"]
