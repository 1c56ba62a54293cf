"""Names for the cells that the reference lacks."""

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import datasets
from .._atlas.atlas import Atlas
from .._atlas.organs import find_organ, of_organ
from .._atlas.query import read_sample
from .._atlas.reference import Reference
from .._data.objects import FEWEST_CELLS, check_object
from .._labelling.by_expression import expression_novelty
from .._labelling.calibration import measure, novelty
from .._labelling.cluster_fits import score_clusters, state_shares
from .._labelling.evidence import NOVEL
from .._labelling.screening import DOUBLET
from .._result.stored import StoredResult
from .._utils.arrays import one_hot, sample_of_each
from .._utils.docstrings import shared_parameters
from .._utils.messages import listed, log
from .._utils.threads import serial_blas
from ._choice import choose_reference
from ._gene_links import find_activity, settle_genes
from ._naming import clear_calls
from ._options import GeneSource, Options

_MOST_CELLS = 5000


@shared_parameters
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
    $key
    """
    check_object(data, "data", written=True)
    stored = StoredResult.of(data, key)
    if stored.novelty.isna().all():
        raise ValueError("This result does not say which cells are novel; run scwigw.tl.align again, with labels.")
    novel = (stored.novelty > NOVEL).to_numpy()
    names = np.full(stored.query.n_obs, None)
    sets = _sets(stored, novel)
    if (named := novel & (sets >= 0)).any():
        genes = stored.record.genome.get("build") if genes is None else genes
        found = name_sets(data, stored.record.target, sets, datasets.atlas("body")._reference, genes)
        names[named] = found[sets[named]]
    suggestions = pd.Categorical(names, pd.Index(sorted(set(names) - {None}), dtype=object))
    stored.add({f"{key}_suggestion": suggestions}, "obs", derived=True)
    log.info(
        f"The body atlas suggests these names for the {novel.sum():,} novel cells: {listed(suggestions.categories)}."
    )


def _sets(stored: StoredResult, novel: np.ndarray) -> np.ndarray:
    """The novel and the other cells of each group, numbered from 0. Doublets, and too few cells to judge, are -1."""
    # In a result without groups, the labels stand in for them.
    groups = stored.groups if len(stored.record.target_groups) else stored.best_types
    sets = pd.Series(2 * groups + novel).where((stored.query_places >= 0) & ~(stored.doublet > DOUBLET).to_numpy())
    return pd.factorize(sets.where(sets.groupby(sets).transform("size") >= FEWEST_CELLS))[0]


def name_sets(data: AnnData | MuData, target: str, sets: np.ndarray, body: Reference, genes: GeneSource) -> np.ndarray:
    """A name for each of the `sets` 0, 1, ... of the query's cells, or None if the atlas has none. -1 is no set."""
    inputs = choose_reference(data, Options(source=None, target=target, atlas=Atlas(body)))
    activity = find_activity(settle_genes(genes, data, inputs, required=True).table, body.cells, inputs, required=True)
    assert activity is not None
    rows = np.flatnonzero(sets >= 0)
    rows = rows[sample_of_each(sets[rows], _MOST_CELLS)]
    with serial_blas():
        held = read_sample(activity, rows, sets[rows], sets.max() + 1)
        organ = of_organ(body, find_organ(body, [held]).name)
        state_types = organ.cells.cell_types
        scores = score_clusters(held.activity, held.sizes, organ.cells.expression, state_types)
    masses = state_shares(scores.fits, held.sizes) @ one_hot(state_types, len(organ.levels))
    if activity.is_expression:
        known = expression_novelty(scores.fits) <= NOVEL
    else:
        known = novelty(measure(scores, held.sizes, state_types)) <= NOVEL
    return np.where(known, clear_calls(masses, organ.levels), np.array(None))
