"""The paper's balanced atlas and evaluation sets."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from anndata import AnnData
from mudata import MuData

from .._data.labels import DEFAULT_LABEL_KEY, as_labels
from .._data.objects import require_column, require_modality
from .._utils.messages import listed

Data = TypeVar("Data", AnnData, MuData)


def split(
    data: Data,
    label_key: str = DEFAULT_LABEL_KEY,
    *,
    n_atlas: int = 150,
    n_evaluation: int = 80,
    classes: Sequence[str] | None = None,
    source: str = "rna",
    random_state: int = 17,
) -> tuple[Data, Data]:
    """Draw an atlas and a disjoint evaluation set, with `n_atlas` and `n_evaluation` cells of each cell type.

    `classes` defaults to all. Of a MuData, only cells that every modality has are drawn, by the labels of `source`.
    Both sets are copies, in the order of `data`.

    Parameters
    ----------
    data
        Labelled cells.
    label_key
        The `.obs` column of cell types.
    n_atlas, n_evaluation
        The cells of each type in the two sets.
    classes
        The cell types to draw.
    source
        The modality that has the labels.
    random_state
        The same seed gives the same sets.

    Examples
    --------
    >>> import scwigw
    >>> atlas, evaluation = split(scwigw.datasets.simulated_multiome(600), n_atlas=20, n_evaluation=10)
    >>> atlas.n_obs, evaluation.n_obs
    (120, 60)
    """
    if min(n_atlas, n_evaluation) < 1:
        raise ValueError(f"`n_atlas` and `n_evaluation` must be at least 1; got {n_atlas} and {n_evaluation}.")
    if not data.obs_names.is_unique:
        raise ValueError("Some barcodes are duplicates; call .obs_names_make_unique() first.")
    modality = require_modality(data, source, "source") if isinstance(data, MuData) else None
    column = require_column(data, modality, label_key)
    for adata in getattr(data, "mod", {}).values():
        column = column[column.index.isin(adata.obs_names)]
    labels = as_labels(column)
    needed = n_atlas + n_evaluation
    groups = {
        name: np.flatnonzero(labels == name) for name in (labels.categories if classes is None else map(str, classes))
    }
    if not groups or (short := [f"{name} ({len(rows)})" for name, rows in groups.items() if len(rows) < needed]):
        raise ValueError(
            f"Each cell type needs {needed} cells in all modalities; too few in {listed(short if groups else [])}. "
            "Lower `n_atlas` and `n_evaluation`, or choose `classes`."
        )
    rng = np.random.default_rng(random_state)
    drawn = np.array([rng.choice(rows, needed, replace=False) for rows in groups.values()])
    atlas, evaluation = (
        data[data.obs_names.isin(column.index[rows.ravel()])].copy() for rows in np.hsplit(drawn, [n_atlas])
    )
    return atlas, evaluation
