"""The reasons to distrust the labels, in words."""

import re
import warnings

import numpy as np
import pandas as pd

from .._atlas.modality import Modality
from .._atlas.query import EmbeddedQuery
from .._atlas.reference import Reference
from .._data.activity import Activity
from .._data.features import holds_regions
from .._data.objects import PAIRED_SHARE
from .._data.samples import FragmentNotes
from .._labelling.coupling import Calls, Coupling
from .._labelling.evidence import NOVEL, Evidence
from .._labelling.screening import Screening
from .._utils.messages import DoubtWarning, listed

_MUCH_DISAGREEMENT = 0.2
# Fewer novel cells than this share, or this number, are strays and doublets.
_NOVEL_SHARE = 0.01
_NOVEL_CELLS = 10
_LOW_CONFIDENCE = 0.5
# No remedy is worth its trouble for a smaller fraction of the cells.
_MANY = 0.1
_MOST_SWAPS_NAMED = 6
# With fewer open peaks in all, fits are mostly noise. Under this many cells, the confidence does not show that.
_FEW_COUNTS = 100_000
_FEW_CELLS = 100
# The means of so few reference cells are too noisy to tell relatives apart.
_THIN = 30
# A type with this part of a group's best fit is a candidate for it.
_CANDIDATE = 0.6
# The warnings that count novel or doubted cells, as every release has worded them.
_ON_CELLS = re.compile(r"(?!In the sample).*(resemble nothing in the reference|have a confidence below)")
PAPER_DOUBT = (
    'preset="paper" takes the orientation from the axes as they come. Its labels are often misnamed, and its '
    "confidence does not show that. Use it to reproduce the paper, and the defaults to label cells."
)


def doubts_in_words(
    evidence: Evidence,
    calls: Calls,
    reference: Reference,
    query: EmbeddedQuery,
    screening: Screening,
    groups: np.ndarray,
    samples: pd.Categorical | None,
    *,
    with_rna: bool,
) -> list[str]:
    """Each reason to distrust the labels that changes what the user should do next, with its remedy."""
    names = reference.cells.type_names
    fits = evidence.cluster_fits
    cells = pd.DataFrame(
        {
            "doubted": (calls.confidence < _LOW_CONFIDENCE) & (len(names) > 0),
            "novel": evidence.novelty > NOVEL,
            "ambient": screening.ambient > 0.5,
        }
    )
    shallow = fits is not None and query.cells.scale is not None and query.depth.sum() < _FEW_COUNTS
    messages = _on_evidence(evidence, names)
    if shallow and not with_rna and (len(cells) < _FEW_CELLS or cells["novel"].mean() > 0.25):
        messages.append(
            f"The query's {len(cells):,} cells have only {query.depth.sum():,} open peaks in all, which may be too few "
            "to name them by their genes. Align them together with more cells, such as their whole sample."
        )
    if messages or "genome" in evidence.feeble:
        return messages
    if samples is not None:
        failed = _failed_samples(cells, samples)
        messages = [_on_failed_samples(failed)] if len(failed) else []
        cells = cells[~samples.isin(failed.index)]
    messages += _on_cells(cells, with_rna=with_rna)
    if fits is not None:
        known = np.bincount(groups, evidence.novelty <= NOVEL, len(fits)) / len(groups)
        messages += _on_thin_types(fits, known, reference)
    return messages


def _on_evidence(evidence: Evidence, names: np.ndarray) -> list[str]:
    ambiguity = evidence.ambiguity
    messages = []
    if "pairs" in evidence.feeble:
        messages.append(
            "The paired cells agree no better than shuffled ones, and were not used. They may be too few, or their "
            "barcodes may be equal by chance; bring more, or use genes."
        )
    if "genes" in evidence.feeble:
        messages.append(
            "No group of the query's cells opens the markers of any cell type of the reference. Check that the "
            "reference is of the same organ and species, the genome build of the gene coordinates, and that the query "
            "measures open chromatin."
        )
    if ambiguity and ambiguity.disagreement > _MUCH_DISAGREEMENT:
        pairs = ambiguity.swaps[:_MOST_SWAPS_NAMED] if len(names) else []
        swaps = "; ".join(f"{names[one]!r} with {names[other]!r}" for one, other in pairs)
        messages.append(
            f"Without evidence, other names fit nearly as well for {ambiguity.disagreement:.0%} of the cells. "
            + (f"These cell types could be swapped: {swaps}. " if swaps else "")
            + "Gene coordinates (`genes`) or a few dozen paired cells would settle it."
        )
    return messages


def _failed_samples(cells: pd.DataFrame, samples: pd.Categorical) -> pd.DataFrame:
    """The fractions of those samples whose cells are mostly ambient or novel, unless all samples are so."""
    fractions = cells.groupby(samples, observed=True).mean()
    failed = fractions["ambient"] + fractions["novel"] > 0.5
    return fractions[failed & ~failed.all()]


def _on_failed_samples(failed: pd.DataFrame) -> str:
    ambient = failed["ambient"].mean()
    novel = failed["novel"].mean()
    cause = (
        f"{ambient:.0%} of the barcodes look like ambient DNA, as in a failed library"
        if ambient > novel
        else f"{novel:.0%} of the cells resemble nothing in the reference, as in another tissue or a failed library"
    )
    return (
        f"In the sample{'s' * (len(failed) > 1)} {listed(failed.index)}, {cause}. They got a low confidence; check "
        "their quality before you compare samples."
    )


def _on_cells(cells: pd.DataFrame, *, with_rna: bool = False) -> list[str]:
    """Why cells are doubted, if many are."""
    (doubted, novel, ambient) = cells.mean()
    n_novel = cells["novel"].sum()
    messages = []
    if ambient >= _MANY:
        messages.append(
            f"{ambient:.0%} of the barcodes look like ambient {'RNA' if with_rna else 'DNA'} and not like cells, and "
            "got a low confidence. Filter the barcodes more strictly, or leave out those with a low confidence."
        )
    if novel > 0.5:
        messages.append(
            f"Most cells ({novel:.0%}) resemble nothing in the reference, and got a low confidence. It may be of "
            "another organ, or lack the sample's main cell type, such as a tumour. Bring one that has them."
        )
    elif novel >= _NOVEL_SHARE and n_novel >= _NOVEL_CELLS:
        messages.append(
            f"{n_novel:,} cells ({novel:.0%}) resemble nothing in the reference, and got a low confidence. They may be "
            "a cell type that it lacks: name their groups, whose genes the report lists, with relabel; or bring a "
            "reference that has them."
        )
    elif doubted > 0.5 and not messages:
        messages.append(
            f"{doubted:.0%} of the cells have a confidence below {_LOW_CONFIDENCE}; do not rely on their labels. "
            "Use coarser cell types, or bring more evidence."
        )
    return messages


def doubts_after_corrections(first: list[str], cells: pd.DataFrame) -> list[str]:
    """The `first` warnings, with those on novel and doubted cells given again for the `cells` as they are now."""
    kept = [message for message in first if not _ON_CELLS.match(message)]
    return kept + (_on_cells(cells.assign(ambient=False)) if kept != first else [])


def _on_thin_types(fits: np.ndarray, fractions: np.ndarray, reference: Reference) -> list[str]:
    """Only those that are one of several candidates for many cells.

    `fractions` are the groups' cells that are not novel, over all cells.
    """
    sizes = reference.sizes
    names = reference.cells.type_names
    candidates = fits >= _CANDIDATE * fits.max(axis=1, keepdims=True)
    contested = fractions * (candidates.sum(axis=1) > 1) @ candidates
    thin = (sizes <= _THIN) & (contested >= _MANY)
    if not thin.any() or not len(names):
        return []
    return [
        f"The reference has too few cells ({_THIN} at most) of {listed(names[thin])} to tell such cells "
        "from their relatives. Add cells, or merge the related types."
    ]


def doubt_on_no_labels(cause: str) -> str:
    return (
        f"The cells were coupled, but have no labels: none were given, and {cause}. Name the RNA's column of cell "
        "types as `label_key`, make one with pp.annotate, or pass an `atlas`."
    )


def doubt_on_mismatch(mismatched: np.ndarray, samples: pd.Categorical | None) -> str:
    """`mismatched` and `samples` are of the RNA's barcodes."""
    where = "" if samples is None else f" of {listed(samples[mismatched].unique())}"
    return (
        f"The RNA and the ATAC{where} share their barcodes, but agree no better than shuffled cells, so each keeps "
        "labels of its own. Check that both are of one library, and that neither is nearly empty."
    )


def doubt_on_unnamed(modality: str) -> str:
    return (
        f"The cells of {modality!r} are 'Unknown': they are not those of the other assay, and could not be linked to "
        "the atlas's genes. Give their counts, and for peaks the genome build as `genes`."
    )


def doubt_on_coupling(evidence: Evidence) -> list[str]:
    """Of the ATAC to its own RNA, which has no part in the labels."""
    is_ambiguous = evidence.ambiguity is not None and evidence.ambiguity.disagreement > _MUCH_DISAGREEMENT
    if not (is_ambiguous or evidence.feeble):
        return []
    return [
        "The coupling of the ATAC to the RNA has little evidence, so the joint embedding may match the wrong cells. "
        'The labels do not depend on it. If equal barcodes are the same cell, prior="pairs" would settle it.'
    ]


def unsettled(coupling: Coupling) -> list[str]:
    return [] if coupling.converged else [f"The solver {coupling.message}; allow it more iterations through `solver`."]


def advice_on_inputs(
    query: Modality, reference: Reference, activity: Activity | None, prior: str | None, batch_key: str | None
) -> list[str]:
    """What would help most, and is known before the query is embedded. The user is warned at once."""
    messages = []
    if prior == "auto" and not (activity or reference.n_pairs) and query.is_atac and holds_regions(query.adata.var):
        messages.append(
            "There is no evidence to name the cells by, so their labels may be wrong. Pass the genome build of the "
            "peaks as `genes` (hg38, hg19, mm10 or mm39), or a GTF file."
        )
    if activity and not activity.fits_genome:
        messages.append(
            "The peaks do not gather at the genes' start sites, so the gene coordinates are probably of another genome "
            "build or species, and the labels wrong. Pass the build that the reads were mapped to as `genes`."
        )
    if batch_key is None and query.has_merged_peaks:
        messages.append(
            "Many peaks overlap, as when samples with peaks of their own are joined. They were merged, but the "
            "samples will still differ; name their column as `batch_key`."
        )
    for message in messages:
        warnings.warn(message, DoubtWarning, stacklevel=5)
    told_on_reading = FragmentNotes.of(query.adata).peaks_doubt
    return [*messages, told_on_reading] if told_on_reading else messages


def tell_of_unused_pairs(names: pd.Index, reference: Reference, prior: str | None) -> None:
    """No doubt about the labels: a multiome may be aligned without its pairs on purpose, to test the method."""
    cells = reference.cells.names[reference.cells.used]
    shared = int(names.isin(cells).sum())
    if prior == "auto" and not reference.paired and shared >= PAIRED_SHARE * min(len(names), len(cells)):
        warnings.warn(
            f'{shared:,} query cells have the barcode of a reference cell. If they are the same cells, prior="pairs" '
            "gives better labels.",
            stacklevel=5,
        )
