"""The main job."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._atlas import Atlas, embed_query, fit_reference, reference_cells
from .._coupling import call_cells, couple, couple_as_in_paper
from .._embed import PerModality
from .._evidence import weigh_evidence
from .._inputs import check_embedding_options, check_key
from .._messages import DoubtWarning
from .._numerics import serial_blas
from .._store import write_result
from ..transport import FastSettings, PaperSettings
from ._arguments import (
    GeneSource,
    Proportions,
    check_against_reference,
    check_options,
    checked_atlas,
    given_proportions,
    load_genes,
    query_batches,
    take_inputs,
)
from ._doubts import advice_on_inputs, doubts_in_words, tell_of_unused_pairs
from ._evaluate import automatic_scores
from ._evidence import could_link_genes, find_activity, gather
from ._markers import marker_tables
from ._record import build_result, diagnostics, proportions_origin, settings_record

Data = TypeVar("Data", AnnData, MuData)


def align(
    data: Data,
    label_key: str | Sequence[str] | None = None,
    *,
    source: str | None = "rna",
    target: str = "atac",
    mode: Literal["prototype", "cell"] | None = None,
    atlas: Atlas | None = None,
    use_rep: PerModality = None,
    prior: Literal["auto", "genes", "pairs"] | None = "auto",
    genes: GeneSource = None,
    batch_key: str | None = None,
    proportions: Proportions = "auto",
    preset: Literal["paper"] | None = None,
    min_confidence: float | None = None,
    layer: PerModality = None,
    n_comps: int | None = None,
    solver: FastSettings | PaperSettings | None = None,
    key_added: str = "wigw",
    random_state: int = 0,
    copy: bool = False,
) -> Data | None:
    """Give each query cell a cell type and a confidence, by coupling it to a labelled reference.

    Parameters
    ----------
    data
        A MuData, or an AnnData with both genes and peaks. With an `atlas`, the query's AnnData is enough.
    label_key
        The reference's `.obs` column of cell types. `None` takes `"cell_type"` if it is there. A list of columns
        gives levels, from coarse to fine, each inside the one before.
    source, target
        The modalities of the reference and of the query. Usual other names (`"GEX"`, `"peaks"`) are found too.
    mode
        `"prototype"` couples cell types to cells, and is the default with labels. `"cell"` couples cells to cells,
        and needs no labels.
    atlas
        A fitted :class:`~scwigw.Atlas`, which then is the reference. In cell mode, labelled cells of `source` are
        coupled in its place, under its preprocessing, unless `source=None`.
    use_rep
        Start from embeddings, as in `{"rna": "X_pca", "atac": "X_lsi"}`.
    prior
        The evidence. `"auto"` takes genes and an atlas's paired cells, where there are any. `"genes"` insists on
        genes and takes nothing else. `"pairs"` declares that equal barcodes are the same cell. `None` leaves
        geometry alone.
    genes
        The query's genome build (`"hg38"`, `"hg19"`, `"mm10"` or `"mm39"`), whose GENCODE annotation is downloaded
        once. Or gene coordinates (a GTF, GFF or BED file, or a DataFrame), or gene activity (an AnnData, a DataFrame
        of cells by genes, or a modality's name). By default they are looked for in `data`.
    batch_key
        The query's `.obs` column of samples. Their differences are removed, and each gets proportions of its own.
    proportions
        The proportions of the cell types in the query. `"auto"` estimates them from evidence, and without any
        starts from the reference's. `"source"` (the reference's), `"uniform"` or `{cell type: proportion}` fix them,
        and a type that is left out gets no cell.
    preset
        `"paper"` runs the paper's preprocessing, start and solver exactly.
    min_confidence
        Cells below this confidence are labelled `"Unknown"`. With levels, they first fall back on a coarser label.
    layer
        The layer of counts, for all modalities or for each. By default `.X`, a counts layer and `.raw` are tried.
    n_comps
        The number of PCA and LSI components; 30 by default, and more past 25 cell types.
    solver
        The solver's settings: :class:`~scwigw.transport.FastSettings`, or with the preset
        :class:`~scwigw.transport.PaperSettings`.
    key_added
        Stands for `wigw` in the names below.
    random_state
        The same seed gives the same result.
    copy
        Return a changed copy and leave `data` as it is.

    Returns
    -------
    `None`, or the copy. It writes:

    - query `.obs["wigw_label"]` and `.obs["wigw_confidence"]`;
    - query `.obs["wigw_novelty"]`, from 0 to 1: how unlike every cell type of the reference a cell is;
    - with levels, query `.obs["wigw_<level>"]` and `.obs["wigw_<level>_confidence"]`: the best call at each;
    - query `.obsm["wigw_proba"]`, cells by the cell types in `.uns["wigw"]["classes"]`;
    - `.obsm["X_wigw"]` of both modalities, one embedding;
    - `.obsp["wigw"]` in cell mode: for each query cell (column), its ten strongest reference cells (rows);
    - `.uns["wigw"]`: the coupling, settings, evidence, proportions, warnings and diagnostics, and the scores of
      :func:`evaluate` if the query has the label column too.

    Warns
    -----
    A :class:`~scwigw.DoubtWarning` for each reason to distrust the labels.

    Examples
    --------
    >>> import scwigw
    >>> mdata = scwigw.datasets.simulated_multiome(500)
    >>> scwigw.tl.align(mdata)
    >>> mdata.uns["wigw"]["metrics"]["accuracy"] > 0.9
    True
    """
    # Take the inputs.
    paper, seed, reference = preset == "paper", random_state, checked_atlas(data, atlas, preset, copy)
    proportions = proportions.to_dict() if isinstance(proportions, pd.Series) else proportions
    check_key("key_added", key_added)
    check_embedding_options(preset, n_comps, seed)
    check_options(prior, genes, proportions, paper, min_confidence, solver)
    inputs = take_inputs(data, label_key, (source, target), mode, reference, use_rep, layer)
    prior = None if paper else prior
    check_against_reference(inputs, reference, prior, proportions, paper)
    batches = query_batches(data, inputs.query, batch_key, paper)
    need_genes = prior == "genes" or genes is not None
    genes = load_genes(genes, data, inputs.query) if prior else None
    fitting: dict[str, Any] = {"paper": paper, "n_comps": n_comps, "seed": int(seed)}

    with serial_blas():
        # Labelled cells become an atlas.
        if inputs.reference:
            with_genes = prior is not None and (need_genes or genes is not None or could_link_genes(inputs))
            reference = fit_reference(
                inputs.reference, inputs.annotation, reference, with_genes=with_genes, batch_key=batch_key, **fitting
            )
        assert reference is not None
        activity = find_activity(genes, reference.cells, inputs, required=need_genes) if prior else None
        cells, given = reference_cells(reference, paper=paper), given_proportions(proportions, reference.cells)
        tell_of_unused_pairs(inputs, reference, prior)
        advice = advice_on_inputs(inputs.query, reference, activity, prior, batch_key)

        # Embed the query.
        query = embed_query(reference, inputs.query, batches, **fitting)

        # Gather the evidence.
        gene_data, pairs, used = gather(reference, inputs, query, activity, prior, seed)
        evidence, wrong_genome = None, activity is not None and not activity.fits_genome
        if not paper:
            evidence = weigh_evidence(cells, query.cells, gene_data, pairs, given, seed, wrong_genome=wrong_genome)

        # Couple, and label.
        solving: dict[str, Any] = {"prototypes": inputs.mode == "prototype", "settings": solver}
        if evidence is None:
            coupling = couple_as_in_paper(cells, query.cells, **solving)
        else:
            coupling = couple(cells, query.cells, evidence, given, seed=seed, **solving)
        calls = call_cells(coupling.probabilities, evidence)

        # Store.
        chosen = {
            "preset": preset,
            "prior": prior or "none",
            "min_confidence": min_confidence,
            "n_comps": n_comps,
            "batch_key": batch_key,
        }
        record: dict[str, Any] = {
            "settings": settings_record(chosen | {"random_state": int(seed)}, solver, reference, inputs),
            "evidence": used,
            "proportions_origin": proportions_origin(proportions, paper, bool(gene_data or pairs)),
            "diagnostics": diagnostics(coupling, evidence),
            "warnings": np.array(
                advice + doubts_in_words(evidence, coupling, calls, reference.cells.type_names), dtype=object
            ),
        }
        if activity and gene_data and len(reference.cells.order):
            record |= marker_tables(reference.cells, activity, query.usable, calls)
        result = build_result(inputs, reference, query.usable, coupling, calls, record)
        result.record.update(automatic_scores(data, result))
    # Before the write, so that a warning turned into an error leaves the object as it was.
    for message in record["warnings"][len(advice) :]:
        warnings.warn(message, DoubtWarning, stacklevel=2)
    data = data.copy() if copy else data
    write_result(data, key_added, result)
    return data if copy else None
