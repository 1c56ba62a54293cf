"""Names for the cells that the reference lacks."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import datasets
from .._cells import DOUBLET
from .._evidence import NOVEL
from .._inputs import FEWEST_CELLS, check_object
from .._messages import listed, log
from .._pipeline import GeneSource, name_sets
from .._store import StoredResult


def suggest(data: AnnData | MuData, *, genes: GeneSource = None, key: str = "wigw") -> None:
    """Name the novel groups of a result from the body atlas, whatever its own reference was.

    The labels stay as they are. It writes the query's `.obs["wigw_suggestion"]`, which is missing for a cell that is
    not novel, or that the body atlas cannot name either. The report shows it beside each novel group.

    Parameters
    ----------
    data
        An object that :func:`align` has run on, and that still has the query's counts.
    genes
        As in :func:`align`. By default the genome is that of the result, or is found from the peaks.
    key
        The `key_added` of :func:`align`.
    """
    check_object(data, "data", written=True)
    stored = StoredResult.of(data, key)
    if stored.novelty.isna().all():
        raise ValueError("This result does not say which cells are novel; run scwigw.tl.align again, with labels.")
    novel = (stored.novelty > NOVEL).to_numpy()
    names = np.full(stored.query.n_obs, None)
    sets = _sets(stored, novel)
    if (named := novel & (sets >= 0)).any():
        genes = stored.record.get("genome", {}).get("build") if genes is None else genes
        found = name_sets(data, stored.record["target"], sets, datasets.atlas("body")._reference, genes)
        names[named] = found[sets[named]]
    suggestions = pd.Categorical(names, pd.Index(sorted(set(names) - {None}), dtype=object))
    stored.add({f"{key}_suggestion": suggestions}, "obs", derived=True)
    log.info(
        f"The body atlas suggests these names for the {novel.sum():,} novel cells: {listed(suggestions.categories)}."
    )


def _sets(stored: StoredResult, novel: np.ndarray) -> np.ndarray:
    """The novel and the other cells of each group, numbered from 0. Doublets, and too few cells to judge, are -1."""
    # A result from before 0.3.0 has no groups, and its labels stand in for them.
    groups = stored.groups if "target_groups" in stored.record else stored.best_types
    sets = pd.Series(2 * groups + novel).where((stored.query_places >= 0) & ~(stored.doublet > DOUBLET).to_numpy())
    return pd.factorize(sets.where(sets.groupby(sets).transform("size") >= FEWEST_CELLS))[0]
