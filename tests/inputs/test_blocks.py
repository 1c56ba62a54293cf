import h5py
import numpy as np
import pytest
from anndata.io import sparse_dataset, write_elem
from scipy import sparse

from scwigw._inputs.blocks import map_blocks


@pytest.mark.parametrize("count", [1, 50, 700, 1000])
@pytest.mark.parametrize("row_cost", [0, 10**6])
def test_rows_from_disk_equal_those_in_memory(tmp_path, monkeypatch, count, row_cost):
    monkeypatch.setattr("scwigw._inputs.blocks._ROW_COST", row_cost)
    matrix = sparse.random(1000, 30, density=0.1, format="csr", dtype=np.float32, random_state=0)
    rows = np.sort(np.random.default_rng(0).permutation(1000)[:count])
    with h5py.File(tmp_path / "counts.h5", "w") as file:
        write_elem(file, "X", matrix)
        blocks = map_blocks(sparse_dataset(file["X"]), lambda block: block, "Reading", rows)
    np.testing.assert_array_equal(sparse.vstack(blocks).toarray(), matrix[rows].toarray())


def test_a_thin_sample_comes_in_full_blocks():
    matrix = sparse.identity(4000, format="csr")
    blocks = map_blocks(matrix, lambda block: block.indices, "Reading", np.arange(0, 4000, 8))
    assert [len(block) for block in blocks] == [400, 100]
    np.testing.assert_array_equal(np.concatenate(blocks), np.arange(0, 4000, 8))
