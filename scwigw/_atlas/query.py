"""A query under an atlas: its embedding, and the paired cells that link the two."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._cells import QueryCells, ReferenceCells
from .._embed import Modality, Recipe
from .._evidence import Pairs
from .._genome import features_of, match_features
from .._inputs import FEWEST_CELLS, FEWEST_PAIRS
from .._messages import log
from .._numerics import FITTED_CELLS, bounded_sample
from .reference import MOST_GUESTS, LabelledCells, PairedCells, Reference


class EmbeddedQuery(NamedTuple):
    #: The cells that have counts, and which of all cells those are.
    cells: QueryCells
    usable: np.ndarray
    #: Their numbers of open peaks.
    depth: np.ndarray
    #: The atlas's guests in the same embedding, unless that is the atlas's own.
    guests: np.ndarray | None


def embed_query(reference: Reference, query: Modality, batches: pd.Categorical | None, recipe: Recipe) -> EmbeddedQuery:
    paired = reference.paired
    count = query.adata.n_obs
    guests = None
    fit = partial(query.fit, recipe, reference.types_to_part)
    if paired is None:
        embedded = fit()[1]
        company = None
    elif (guest_peaks := _guest_peaks(paired, query, always=reference.of_atac)) is not None:
        both = fit(guests=guest_peaks)[1]
        embedded = both.of(slice(count))
        guests = both.points[count:]
        company = guests
    elif paired.embedder is None:
        raise ValueError(f"The atlas embeds {query.name!r} from counts itself; leave it out of `use_rep`.")
    else:
        embedded = query.embed(paired.embedder, paired.embedding.shape[1])
        company = paired.embedding
    if not (usable := embedded.usable).any():
        raise ValueError(f"No cell of {query.name!r} has counts in the atlas's features; check the matrix.")
    if not usable.all():
        log.info(f"{query.name}: {np.count_nonzero(~usable):,} cells have no counts, and are left out of the coupling.")
        embedded = embedded.of(usable)
    points = embedded.points
    sample = bounded_sample(len(points), FITTED_CELLS, recipe.seed)
    codes = None if batches is None else np.unique(batches.codes[usable], return_inverse=True)[1]
    scaling = recipe.query_scaling(points[sample], company, reference.types_to_part)
    in_our_lsi = embedded.depth.max() > 1 and query.peaks
    scale = np.sqrt(embedded.depth / np.median(embedded.depth)) if in_our_lsi else None
    cells = QueryCells(points, scaling, sample, codes, len(sample) < len(points), scale)
    return EmbeddedQuery(cells, usable, embedded.depth, guests)


def _guest_peaks(paired: PairedCells, query: Modality, *, always: bool) -> sparse.csr_matrix | None:
    """The atlas's paired cells in the query's peaks, unless the atlas's own embedding serves the query better.

    It does if it was fitted on many cells in the very same peaks, or if the query is too small for one. They are
    `always` taken along if they are the only evidence, since the atlas's own axes would hide a type that it lacks.
    """
    if (
        paired.open_peaks is None
        or paired.peaks is None
        or query.use_rep is not None
        or query.adata.n_obs < FEWEST_CELLS
    ):
        return None
    matches = match_features(features_of(query.counts), paired.peaks, query.name, len(paired.peaks), peaks=True)
    if not always and len(paired.partners) > MOST_GUESTS and matches.nnz == matches.shape[0] == matches.shape[1]:
        return None
    return (paired.open_peaks.astype(np.float32) @ matches.T).tocsr()


def reference_cells(reference: Reference, recipe: Recipe) -> ReferenceCells:
    cells = reference.cells
    basis = reference.fitted_cells.embedding[reference.fitted_cells.used]
    scaling = recipe.reference_scaling(basis, int(cells.cell_types.max()) + 1)
    used = cells.used
    return ReferenceCells(cells.embedding[used], scaling, cells.cell_types[used], cells.states[used])


def atlas_pairs(reference: Reference, query: EmbeddedQuery) -> Pairs | None:
    paired = reference.paired
    fitted = reference.fitted_cells
    if paired is None:
        return None
    rows = np.flatnonzero(paired.partners >= 0) if query.guests is None else paired.guests
    partners = paired.partners[rows]
    renumbered = pd.Index(reference.cells.type_names).get_indexer(fitted.type_names)
    cell_types = renumbered[fitted.cell_types[partners]]
    if np.count_nonzero(cell_types >= 0) < FEWEST_PAIRS:
        return None
    return Pairs(
        fitted.embedding[partners], paired.embedding[rows] if query.guests is None else query.guests, cell_types
    )


def declared_pairs(cells: LabelledCells, names: pd.Index, embedding: np.ndarray) -> Pairs:
    """The query cells whose barcode is also that of a reference cell."""
    partners = pd.Index(cells.names).get_indexer(names)
    rows = np.flatnonzero((partners >= 0) & cells.used[partners])
    if len(rows) < FEWEST_PAIRS:
        raise ValueError(f"Only {len(rows)} paired cells have a label and counts; {FEWEST_PAIRS} are needed.")
    return Pairs(cells.embedding[partners[rows]], embedding[rows], cells.cell_types[partners[rows]], rows)
