import pytest

from .helpers import snapshot

CHANGES = {
    "counts": lambda data: data["atac"].X.data.fill(0),
    "labels": lambda data: setattr(data["rna"], "obs", data["rna"].obs.assign(cell_type="Type 1")),
    "embedding": lambda data: data["atac"].obsm["X_wigw"].fill(0),
    "record": lambda data: data.uns["wigw"]["evidence"].update(n_pairs=-1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_snapshot_sees_a_change_of_content(aligned, change):
    before = snapshot(aligned)
    assert snapshot(aligned) == before
    CHANGES[change](aligned)
    assert snapshot(aligned) != before
