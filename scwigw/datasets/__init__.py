"""Ready atlases, and example data: a simulated multiome, a real unpaired example, and the paper's PBMC sample."""

from ._atlases import atlas, atlases
from ._examples import blood_and_marrow, pbmc_multiome
from ._simulated import simulated_multiome

__all__ = ["atlas", "atlases", "blood_and_marrow", "pbmc_multiome", "simulated_multiome"]
