"""The main job."""

from __future__ import annotations

import warnings
from typing import Literal, TypeVar

import pandas as pd
from anndata import AnnData
from mudata import MuData

from .. import _store
from .._atlas import Atlas
from .._log import DoubtWarning
from .._options import check_embedding_options, check_key
from .._side import PerModality
from ..transport import FastSettings, PaperSettings
from ..transport._threads import serial_blas
from . import _request
from ._evaluate import automatic_scores
from ._job import Job
from ._request import GeneSource, Proportions

Data = TypeVar("Data", AnnData, MuData)


def align(
    data: Data,
    label_key: str | None = None,
    *,
    source: str = "rna",
    target: str = "atac",
    mode: Literal["prototype", "cell"] | None = None,
    atlas: Atlas | None = None,
    use_rep: PerModality = None,
    prior: Literal["auto", "genes", "pairs"] | None = "auto",
    genes: GeneSource = None,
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
    """Couple the source and target modalities by wIGW, and give each target cell a label and a confidence.

    Parameters
    ----------
    data
        A MuData with both modalities. With an `atlas`, the target's AnnData is enough.
    label_key
        The source's `.obs` column of labels. `None` takes `"cell_type"` if it is there.
    source, target
        The modalities. Usual other names (`"GEX"`, `"peaks"`, any case) are found too.
    mode
        `"prototype"` couples class means to cells, and is the default with labels. `"cell"` couples cells to
        cells, and needs no labels.
    atlas
        A fitted :class:`~scwigw.Atlas`, which then stands for the source. In cell mode, labelled source cells
        in `data` are coupled in its place, under its preprocessing.
    use_rep
        Start from embeddings, as in `{"rna": "X_pca", "atac": "X_lsi"}`.
    prior
        The evidence. `"auto"` takes genes and an atlas's paired cells, where there are any. `"genes"` insists on
        genes and takes nothing else. `"pairs"` declares that equal barcodes are the same cell. `None` leaves
        geometry alone.
    genes
        Gene coordinates (a BED, GTF or GFF file, plain or gzipped, or a DataFrame), or gene activity (an AnnData,
        a DataFrame of cells by genes, or a modality's name). By default they are looked for in `data`.
    proportions
        The target's class shares. `"auto"` estimates them from evidence, and without any assumes the source's.
        Else `"source"`, `"uniform"`, or `{class: share}` (or a Series), where a class left out is absent.
    preset
        `"paper"` runs the paper's preprocessing, start and solver exactly.
    min_confidence
        Cells below this confidence are labelled `"Unknown"`.
    layer
        The layer of counts, for all modalities or for each. By default `.X`, a counts layer and `.raw` are tried.
    n_comps
        The number of PCA and LSI components; 30 by default, and more past 25 classes.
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

    - target `.obs["wigw_label"]` and `.obs["wigw_confidence"]`;
    - target `.obs["wigw_novelty"]`, from 0 to 1: how unlike every class of the source a cell is;
    - target `.obsm["wigw_proba"]`, cells by the classes in `.uns["wigw"]["classes"]`;
    - `.obsm["X_wigw"]` of both modalities, one embedding;
    - `.obsp["wigw"]` in cell mode: for each target cell (column), its ten strongest source cells (rows);
    - `.uns["wigw"]`: the coupling, settings, evidence, class shares, warnings and diagnostics, and the scores of
      :func:`evaluate` if the target has the label column too.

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
    if not isinstance(data, AnnData | MuData):
        raise TypeError(f"`data` must be a MuData, or an AnnData with `atlas`; got {type(data).__name__}.")
    if atlas is not None and not isinstance(atlas, Atlas):
        raise TypeError("`atlas` must be an Atlas; get one from Atlas.fit or Atlas.load.")
    paper, fitted = preset == "paper", atlas._reference if atlas else None
    proportions = proportions.to_dict() if isinstance(proportions, pd.Series) else proportions
    check_key("key_added", key_added)
    check_embedding_options(preset, n_comps, random_state)
    _request.check_options(prior, genes, proportions, paper, min_confidence, solver)
    if paper and fitted and not fitted.paper:
        raise ValueError('preset="paper" needs an atlas that was fitted with it too; fit the atlas again.')
    if copy and data.isbacked:
        raise ValueError("A backed object cannot be copied; leave out copy=True. Its file is not written to.")
    sides = _request.find_sides(data, label_key, (source, target), mode, fitted, prior, use_rep, layer)
    _request.check_proportions(proportions, sides, fitted)
    if paper:
        _request.check_paper_size(sides, fitted)
    gene_table = None if paper or prior is None else _request.load_genes(genes, data, sides.target)

    job = Job(
        sides,
        fitted,
        prior=None if paper else prior,
        genes=gene_table,
        need_genes=prior == "genes" or genes is not None,
        proportions=proportions,
        paper=paper,
        min_confidence=min_confidence,
        n_comps=n_comps,
        solver=solver,
        seed=int(random_state),
    )
    with serial_blas():
        outcome = job.run()
        outcome.record.update(automatic_scores(data, outcome))
    # Before the write, so that a warning turned into an error leaves the object as it was.
    for message in outcome.record["warnings"]:
        warnings.warn(message, DoubtWarning, stacklevel=2)
    data = data.copy() if copy else data
    _store.write(data, key_added, outcome)
    return data if copy else None
