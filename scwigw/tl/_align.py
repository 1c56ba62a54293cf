"""The main job."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar

from anndata import AnnData
from mudata import MuData

from .. import datasets
from .._atlas.atlas import Atlas
from .._atlas.modality import PaperRecipe, PerModality
from .._atlas.of_cells import fit_reference
from .._atlas.query import embed_query, reference_cells
from .._atlas.reference import Reference
from .._data.objects import copied
from .._labelling.coupling import call_cells, couple_as_in_paper
from .._result.doubts import PAPER_DOUBT, advice_on_inputs, doubt_on_no_labels, tell_of_unused_pairs
from .._result.storing import Alignment, write_result
from .._utils.messages import DoubtWarning, log
from .._utils.threads import serial_blas
from ..transport import FastSettings, PaperSettings
from ._assays import Assay, account_of, could_link_genes, cut_to_organ, find_activity, weigh
from ._job import GeneSource, Job, Proportions, given_proportions, take_arguments
from ._labelled import Labelled, automatic_scores, build_result, diagnostics, label_assay, origin_record
from ._multiome import find_activities, label_multiome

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
    """Give each cell a cell type and a confidence, and couple the ATAC cells to the RNA.

    The labels come from the `atlas`, or else from the labelled RNA in `data`, or else from the body atlas. A multiome
    without labels is labelled from both its assays. The log says what was chosen.

    Parameters
    ----------
    data
        A MuData of RNA and ATAC, or an AnnData with both genes and peaks. Or the cells of one assay alone.
    label_key
        The reference's `.obs` column of cell types. `None` takes `"cell_type"` if it is there. A list of columns
        gives levels, from coarse to fine, each inside the one before.
    source, target
        The modalities of the reference and of the query. Usual other names (`"GEX"`, `"peaks"`) are found too.
        `source=None` leaves the RNA out.
    mode
        `"prototype"` couples cell types to cells, and is the default with labels or an `atlas`. `"cell"` couples
        cells to cells, and is the default for RNA without labels.
    atlas
        An :class:`~scwigw.Atlas`, such as one of :func:`scwigw.datasets.atlas`, which then is the reference. In cell
        mode, labelled cells of `source` are coupled in its place, under its preprocessing, unless `source=None`.
    use_rep
        Start from embeddings, as in `{"rna": "X_pca", "atac": "X_lsi"}`. Pass them as their tool left them;
        the log says what each was taken for.
    prior
        The evidence. `"auto"` takes genes and an atlas's paired cells, where there are any. `"genes"` insists on
        genes and takes nothing else. `"pairs"` declares that equal barcodes are the same cell. `None` leaves
        geometry alone.
    genes
        The query's genome build (`"hg38"`, `"hg19"`, `"mm10"` or `"mm39"`), whose GENCODE annotation is downloaded
        once. Or gene coordinates (a GTF, GFF or BED file, or a DataFrame), or gene activity (an AnnData, a DataFrame
        of cells by genes, or a modality's name). By default they are looked for in `data`, and else the genome is
        found from the peaks.
    batch_key
        The query's `.obs` column of samples. Their differences are removed, and one model labels them all.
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
    - query `.obs["wigw_group"]`, its own clusters, whose genes :func:`scwigw.get.markers` gives;
    - query `.obs["wigw_doublet"]`, from 0 to 1: the chance that a barcode holds cells of two types;
    - with levels, query `.obs["wigw_<level>"]` and `.obs["wigw_<level>_confidence"]`: the best call at each;
    - with the body atlas, query `.obs["wigw_ontology_id"]`: the label's term in the Cell Ontology;
    - in a multiome without labels, all those in the RNA too, and `.obs["wigw_label_rna"]` and
      `.obs["wigw_label_atac"]`: what each assay says alone;
    - query `.obsm["wigw_proba"]`, cells by the cell types in `.uns["wigw"]["classes"]`;
    - `.obsm["X_wigw"]` of both modalities, one embedding;
    - query `.obsm["X_wigw_query"]`, its own embedding without the samples' differences, for `sc.pp.neighbors`;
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
    job = take_arguments(
        data,
        label_key,
        (source, target),
        mode=mode,
        atlas=atlas,
        body=lambda: datasets.atlas("body")._reference,
        use_rep=use_rep,
        prior=prior,
        genes=genes,
        batch_key=batch_key,
        proportions=proportions,
        preset=preset,
        min_confidence=min_confidence,
        layer=layer,
        n_comps=n_comps,
        solver=solver,
        key_added=key_added,
        seed=random_state,
        copy=copy,
    )
    result = run(job)
    data = copied(data) if copy else data
    write_result(data, key_added, result)
    return data if copy else None


def run(job: Job) -> Alignment:
    """It warns before anything is written, so that a warning turned into an error leaves the object as it was."""
    with serial_blas():
        labelled = _label(job)
        result = build_result(job, labelled)
        result.record.update(automatic_scores(job.data, result))
    for message in labelled.doubts:
        warnings.warn(message, DoubtWarning, stacklevel=3)
    return result


def _label(job: Job) -> Labelled:
    inputs = job.inputs
    if inputs.partner and inputs.atlas:
        activities = find_activities(job)
        if any(activities) or not inputs.atlas.needs_genes:
            return label_multiome(job, *activities)
        job = replace(job, inputs=inputs.without_labels("neither assay could be linked to the atlas's genes"))
    label = _label_as_in_paper if isinstance(job.recipe, PaperRecipe) else _label_by_evidence
    labelled = label(job, _reference(job))
    if job.inputs.unnamed:
        labelled.doubts.append(doubt_on_no_labels(job.inputs.unnamed))
    return labelled


def _reference(job: Job) -> Reference:
    """Labelled cells become an atlas."""
    inputs = job.inputs
    if inputs.reference is None:
        assert inputs.atlas is not None
        return inputs.atlas
    with_genes = job.prior is not None and (job.needs_genes or job.genes.table is not None or could_link_genes(inputs))
    return fit_reference(
        inputs.reference, inputs.annotation, job.recipe, inputs.atlas, with_genes=with_genes, batch_key=job.batch_key
    )


def _label_by_evidence(job: Job, reference: Reference) -> Labelled:
    inputs = job.inputs
    prior = job.prior
    activity = find_activity(job.genes.table, reference.cells, inputs, required=job.needs_genes) if prior else None
    advice = advice_on_inputs(inputs.query, reference, activity, prior, job.batch_key)

    assay = Assay.of(inputs.query, reference, job.batches, job.recipe)
    tell_of_unused_pairs(assay.names, reference, prior)
    genes = assay.read_genes(activity)
    reference, organ = cut_to_organ(reference, genes)
    weighed = weigh(assay, genes, reference, job.recipe, prior, given_proportions(job.proportions, reference.cells))
    log.info(f"Evidence: {weighed.account['summary']}.")
    labelled = label_assay(job, assay, weighed, reference)
    return labelled._replace(advice=advice, record=labelled.record | origin_record(job.genes, reference, organ))


def _label_as_in_paper(job: Job, reference: Reference) -> Labelled:
    query = embed_query(reference, job.inputs.query, None, job.recipe)
    solving: dict[str, Any] = {"prototypes": job.inputs.mode == "prototype", "settings": job.solver}
    coupling = couple_as_in_paper(reference_cells(reference, job.recipe), query.cells, **solving)
    record = {
        "evidence": account_of(None, None, job.inputs.query.adata.obs_names),
        "proportions_origin": "paper",
        "diagnostics": diagnostics(coupling, None),
    }
    return Labelled(
        reference, query.usable, coupling, call_cells(coupling.probabilities, None), [], [PAPER_DOUBT], record
    )
