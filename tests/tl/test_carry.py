import numpy as np
import pytest
import scanpy as sc

import scwigw
from scwigw import get, tl

from ..helpers import renamed


def weights(data):
    plan = get.coupling(data)
    return (plan / plan.sum()).to_numpy().T


def test_numbers_are_averaged_over_the_coupling_without_missing_ones(aligned):
    values = aligned["rna"].obs["pseudotime"].to_numpy().copy()
    tl.transfer(aligned, "pseudotime")
    np.testing.assert_allclose(aligned["atac"].obs["wigw_pseudotime"], weights(aligned) @ values)
    assert aligned["atac"].obs["wigw_pseudotime"].corr(aligned["atac"].obs["pseudotime"]) > 0.4
    aligned["rna"].obs["holed"] = np.where(values < 0.5, np.nan, 7.0)
    with pytest.warns(UserWarning, match="whole numbers"):
        tl.transfer(aligned, "holed", key_added="mine")
    np.testing.assert_allclose(aligned["atac"].obs["mine"].dropna(), 7)


def test_finer_labels_go_by_mass(aligned):
    obs = aligned["rna"].obs
    obs["fine"] = obs["cell_type"].astype(str) + np.where(obs["pseudotime"] > 0.5, "/late", "/early")
    tl.transfer(aligned, "fine")
    masses = get.coupling(aligned).groupby(obs["fine"]).sum()
    target = aligned["atac"].obs
    of_label = np.equal.outer(masses.index.str.split("/").str[0].to_numpy(), target["wigw_label"].to_numpy(object))
    assert target["wigw_fine"].tolist() == masses.where(of_label).idxmax().tolist()
    assert (target["wigw_fine"].astype(str) == obs["fine"]).mean() > 0.6
    assert (target["wigw_fine_confidence"] <= target["wigw_confidence"] + 1e-6).all()


def test_imputed_expression_is_the_coupled_mean(aligned):
    rna = aligned["rna"].copy()
    sc.pp.normalize_total(rna, target_sum=1e4)
    sc.pp.log1p(rna)
    imputed = tl.impute(aligned, ["sim7", "SIM3"])
    assert list(imputed.var_names) == ["SIM7", "SIM3"]
    np.testing.assert_allclose(imputed.X, weights(aligned) @ rna[:, ["SIM7", "SIM3"]].X.toarray(), atol=1e-4)
    with pytest.raises(ValueError, match="not found: 'CD4'"):
        tl.impute(aligned, "CD4")


def test_an_atlas_result_needs_its_reference_and_prototypes_warn(mdata):
    query = tl.align(renamed(mdata["atac"]), atlas=scwigw.Atlas.fit(mdata["rna"]), copy=True)
    with pytest.raises(ValueError, match="`reference`"):
        tl.impute(query)
    with pytest.warns(UserWarning, match='mode="cell"'):
        tl.transfer(query, "pseudotime", reference=mdata["rna"][::-1])
    means = mdata["rna"].obs.groupby("cell_type", observed=True)["pseudotime"].mean()
    np.testing.assert_allclose(query.obs["wigw_pseudotime"], weights(query) @ means)
