import numpy as np
import pandas as pd
import pytest

from scwigw._genome.builds import fits_the_genome


@pytest.mark.parametrize(
    ("at_sites", "by_chance", "fits"), [(2765, 1870, True), (2060, 1870, False), (60, 20, True), (31, 20, False)]
)
def test_the_excess_at_start_sites_must_be_significant(at_sites, by_chance, fits):
    """The first ratio is 1.48 and the last 1.55."""
    sites = 1_000_000 * np.arange(1, 3001)
    genes = pd.DataFrame({"chrom": "1", "start": sites, "end": sites + 5000, "strand": 1})
    starts = np.concatenate([sites[:at_sites], sites[:by_chance] - 61_803, sites[:by_chance] + 41_421])
    peaks = pd.DataFrame({"chrom": "1", "start": starts, "end": starts + 100})
    assert fits_the_genome(peaks, np.ones(len(peaks)), genes) == fits
