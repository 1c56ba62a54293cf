"""Whether gene coordinates are of the genome that the peaks were called on."""

import numpy as np
import pandas as pd

from .coordinates import overlaps

# Odd distances, so that evenly spaced genes do not land on each other.
_NEAR = 200
_SHIFTS = (-61_803, 41_421)
# Another build or species leaves a few genes in place, and gets up to this many times the hits of chance.
_WRONG_BUILD = 1.2
_STANDARD_ERRORS = 2
_FEWEST_HITS = 20


def fits_the_genome(peaks: pd.DataFrame, weights: np.ndarray, genes: pd.DataFrame) -> bool:
    """Promoters are open, so significantly more peaks lie at start sites than at those sites moved by about 50 kb."""
    strand = genes["strand"] if "strand" in genes else pd.Series(0, genes.index)
    sites = pd.concat([genes["start"][strand >= 0], genes["end"][strand <= 0]])
    chromosomes = genes["chrom"][sites.index].to_numpy()

    def hits(shift: int) -> np.ndarray:
        at = np.maximum(sites.to_numpy() + shift, _NEAR)
        return (
            overlaps(peaks, pd.DataFrame({"chrom": chromosomes, "start": at - _NEAR, "end": at + _NEAR})).getnnz(axis=1)
            > 0
        )

    by_chance = np.mean([hits(shift) for shift in _SHIFTS], axis=0)
    excess = weights * (hits(0) - _WRONG_BUILD * by_chance)
    return bool(by_chance.sum() < _FEWEST_HITS or excess.sum() > _STANDARD_ERRORS * np.linalg.norm(excess))
