"""Labelled ATAC as the reference."""

import numpy as np
import pytest

from benchmarks.cases import MATURE
from benchmarks.trials import real_trial
from scwigw import Atlas, tl
from scwigw._labelling.by_pairs import Pairs, moved_onto

from ..helpers import accuracy


@pytest.fixture(scope="module")
def donors(real_data):
    cells = real_trial("marrow", "blood", 0).only(*MATURE).query
    return [cells[cells.obs["donor"] == donor].copy() for donor in cells.obs["donor"].unique()]


def test_foreign_pairs_follow_what_all_types_share_and_not_a_sorted_sample():
    rng = np.random.default_rng(0)
    types = np.arange(600) % 3
    pairs = np.eye(5)[types] + rng.normal(0, 0.1, (600, 5))
    shift = np.array([0.2, 0, 0, 0.3, 0])

    def move(cells):
        return (moved_onto(Pairs(pairs, pairs, types), cells).query - pairs)[0]

    assert move(pairs + shift) == pytest.approx(shift, abs=0.03)
    assert move(pairs[types == 0] + shift) == pytest.approx(0, abs=0.03)


def moved(cells, by):
    cells = cells.copy()
    parts = cells.var_names.str.extract(r"(.+):(\d+)-(\d+)").to_numpy()
    cells.var_names = [f"{chrom}:{int(start) + by}-{int(end) + by}" for chrom, start, end in parts]
    return cells


def test_one_donor_labels_another_with_other_peaks_and_no_genes(donors, tmp_path):
    Atlas.fit(donors[0], "cell_type").save(tmp_path / "atlas.h5")
    atlas = Atlas.load(tmp_path / "atlas.h5")
    query = tl.align(moved(donors[1], 60), atlas=atlas, genes="hg19", copy=True)
    assert accuracy(query) > 0.8
    assert query.uns["wigw"]["evidence"]["summary"].endswith("labelled ATAC cells of the atlas")
    assert "ATAC cells in 5 cell types" in repr(atlas)


def test_a_difference_between_the_experiments_does_not_move_the_borders(donors):
    """The peaks of the second donor are thinned, each to its own degree: a simulated batch effect."""
    query = donors[1].copy()
    rng = np.random.default_rng(0)
    query.X.data = rng.binomial(query.X.data.astype(int), rng.uniform(0.2, 1, query.n_vars)[query.X.indices])
    query.X.eliminate_zeros()
    tl.align(query, atlas=Atlas.fit(donors[0]))
    assert accuracy(query) > 0.83
    assert (query.obs["wigw_novelty"] > 0.5).mean() < 0.03


@pytest.mark.doubts("novel")
def test_a_type_that_it_lacks_is_novel(donors):
    query = tl.align(donors[1], atlas=Atlas.fit(donors[0][donors[0].obs["cell_type"] != "Mono"]), copy=True)
    novel = (query.obs["wigw_novelty"] > 0.5).groupby(query.obs["cell_type"] == "Mono").mean()
    assert novel[True] > 0.8
    assert novel[False] < 0.05


@pytest.mark.doubts("novel")
def test_cells_like_those_labelled_novel_stay_novel(donors):
    reference = donors[0].copy()
    reference.obs["cell_type"] = reference.obs["cell_type"].cat.rename_categories({"NK": "novel"})
    obs = tl.align(donors[1], atlas=Atlas.fit(reference), copy=True).obs
    assert (obs["wigw_confidence"][obs["wigw_label"] == "novel"] < 0.5).all()
    assert np.mean(obs["wigw_novelty"][obs["cell_type"] == "NK"] > 0.5) > 0.6


def test_another_genome_build_is_refused(donors):
    with pytest.raises(ValueError, match="same genome build"):
        tl.align(moved(donors[1], 70_000), atlas=Atlas.fit(donors[0]))


def test_genes_with_narrow_intervals_are_not_taken_for_peaks(mdata):
    """Cell Ranger ARC gives each gene the interval of its start site. These cells are simulated."""
    rna = mdata["rna"].copy()
    rna.var = rna.var[[]].assign(interval=[f"chr1:{9000 * k}-{9000 * k + 1}" for k in range(rna.n_vars)])
    assert "ATAC" not in repr(Atlas.fit(rna))
