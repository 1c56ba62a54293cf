"""Whether real samples can be compared, and are doubted for the right reasons. Ambient barcodes are simulated."""

import numpy as np
import pandas as pd
import pytest
from anndata import read_h5ad
from scipy import sparse

from benchmarks.cases import MATURE, cortex
from benchmarks.trials import real_trial
from scwigw import get, tl


@pytest.fixture(scope="module")
def marrow(real_data):
    return real_trial("marrow", "blood", 0).only(*MATURE)


def aligned(trial, query=None, **options):
    result = tl.align(
        trial.query if query is None else query, atlas=trial.atlas, genes=trial.genes, copy=True, **options
    )
    return result.obs, list(result.uns["wigw"]["warnings"]), get.verdict(result).level


def with_ambient(query, count):
    """The first barcodes keep their depth, and draw their peaks from all cells."""
    counts = sparse.csr_matrix(query.X > 0, dtype=np.float32)
    query = query.copy()
    drawn = counts[:count].tocoo()
    drawn.col[:] = np.random.default_rng(0).choice(counts.indices, drawn.nnz)
    query.X = sparse.vstack([drawn, counts[count:]], format="csr")
    return query


def test_cutting_a_sample_into_parts_does_not_change_its_labels(marrow):
    query = marrow.query.copy()
    query.obs["part"] = np.arange(query.n_obs) % 8
    whole, parts = (aligned(marrow, query, batch_key=key)[0]["wigw_label"] for key in (None, "part"))
    assert (whole == parts).mean() > 0.95


@pytest.mark.doubts("ambient")
def test_ambient_barcodes_are_doubted_and_named(marrow):
    obs, said, verdict = aligned(marrow, with_ambient(marrow.query, 500))
    believed = obs["wigw_confidence"] >= 0.5
    assert believed[:500].mean() < 0.2 < 0.9 < believed[500:].mean()
    assert (verdict, len(said)) == ("mixed", 1)
    assert "ambient DNA" in said[0]


@pytest.mark.doubts("ambient_samples")
def test_a_failed_library_is_named_and_the_others_are_not_blamed(marrow):
    query = with_ambient(marrow.query, 800)
    query.obs["sample"] = np.where(np.arange(query.n_obs) < 800, "failed", "good")
    obs, said, _ = aligned(marrow, query, batch_key="sample")
    believed = (obs["wigw_confidence"] >= 0.5).groupby(obs["sample"]).mean()
    assert believed["failed"] < 0.1 < 0.9 < believed["good"]
    assert len(said) == 1
    assert said[0].startswith("In the sample 'failed',")


@pytest.mark.doubts("no_markers", "shallow")
def test_a_few_dozen_shallow_cells_are_never_sound(marrow):
    for cell_type in ("B", "Mono", "CD4 T"):
        _, said, verdict = aligned(marrow.only(cell_type).first(40))
        assert verdict != "good"
        assert "too few" in said[-1]


def test_progenitors_that_the_reference_has_are_not_novel(real_data):
    obs = aligned(real_trial("marrow", "bone_marrow", 0))[0].query("cell_type == 'B progenitor'")
    assert obs["wigw_label"].str.contains("(?:precursor|pro).B").mean() > 0.8
    assert (obs["wigw_novelty"] > 0.5).mean() < 0.1


@pytest.mark.doubts("novel")
def test_the_forebrain_is_believed_though_few_of_its_peaks_are_promoters(real_data):
    trial = real_trial("forebrain", "brain", 0)
    obs, said, _ = aligned(trial)
    labels = pd.Index(obs["wigw_label"].cat.categories)
    right = trial.right_labels(labels).to_numpy()[np.arange(len(obs)), obs["wigw_label"].cat.codes]
    assert (right & (obs["wigw_confidence"] >= 0.5)).mean() > 0.65
    assert not any("start sites" in message for message in said)


def test_a_type_that_one_sample_lacks_is_not_filled_in(marrow):
    query = marrow.query.copy()
    query.obs["part"] = np.arange(query.n_obs) % 2
    query = query[(query.obs["part"] == 0) | ~query.obs["cell_type"].isin(["B", "Mono"])]
    obs = aligned(marrow, query, batch_key="part")[0]
    assert obs["wigw_label"][obs["part"] == 1].isin(["B", "Mono"]).mean() < 0.01


def test_one_rare_type_among_a_hundred_is_found(marrow):
    is_b = marrow.query.obs["cell_type"] == "B"
    obs = aligned(marrow, marrow.query[~is_b | (is_b.cumsum() <= 30)])[0]
    named = (obs["wigw_label"] == "B") & (obs["wigw_confidence"] >= 0.5)
    assert named[obs["cell_type"] == "B"].mean() > 0.4
    assert named[obs["cell_type"] != "B"].sum() < 15


def test_one_lineage_is_not_novel_to_a_reference_of_that_lineage(marrow):
    obs = aligned(marrow.only("CD4 T", "CD8 T").within("CD4|CD8"))[0]
    assert (obs["wigw_novelty"] > 0.5).mean() < 0.1


@pytest.mark.doubts("novel")
def test_a_missing_type_is_doubted_though_the_peaks_reach_few_genes(real_data):
    case = cortex(0, lacking=["Astro"])
    tl.align(case.mdata, "cell_type", **case.options)
    believed = case.mdata["atac"].obs["wigw_confidence"] >= 0.5
    assert believed[case.truth == "Astro"].mean() < 0.25
    assert believed[case.truth != "Astro"].mean() > 0.9


@pytest.mark.doubts("novel")
@pytest.mark.parametrize("seed", [0, 1])
def test_neurons_of_a_region_that_the_atlas_lacks_are_not_believed_to_be_blood(real_data, seed):
    """The forebrain has the striatum, and the body atlas's neurons are of the cortex."""
    trial = real_trial("forebrain", "body_brain", 0)
    obs = aligned(trial, read_h5ad(real_data / "forebrain_preissl.h5ad"), random_state=seed)[0]
    believed = obs[obs["wigw_confidence"] >= 0.5]
    assert believed["wigw_label"].str.contains("plasma|lymphocyte|[BT] cell").mean() < 0.01
    # They fit a little less than other neurons do. A model that did not learn from them would let them drift.
    assert obs.loc[obs["cell_type"] == "IN1", "wigw_label"].str.contains("neuron").mean() > 0.9
