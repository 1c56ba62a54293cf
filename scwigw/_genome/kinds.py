"""The one place that decides whether features are peaks, tiles or genes."""

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from .._inputs import NoCountsError, canonical, column_named, find_counts
from .._numerics import bounded_sample
from .coordinates import located, parse_intervals
from .features import describe

FeatureKind = Literal["peaks", "tiles", "genes", "numbered features"]
#: The kinds that are stretches of the genome.
REGIONS = ("peaks", "tiles")
_PROBED = 2000
# Peaks are a few hundred bases wide, and the usual gene tens of thousands.
_WIDEST_PEAK = 3000
# A cell's top gene over its median one: 25 to 470 in real RNA, and 3 to 7 in gene activity.
_TOP_GENE_OF_RNA = 10
_PROBED_CELLS = 100
_NUMBERED = r"(?i)(peak|bin|tile|f)?[-_]?\d+"
_TYPE_COLUMNS = ("feature_types", "feature_type", "modality", "assay")


def feature_kind(var: pd.DataFrame) -> FeatureKind:
    """Coordinates alone do not make peaks: ArchR's gene scores and Cell Ranger's genes have them too."""
    probe = describe(var.iloc[:_PROBED])
    named_by_place = located(parse_intervals(probe["name"])) > 0.5
    if located(probe) <= 0.5:
        return "numbered features" if probe["name"].str.fullmatch(_NUMBERED).all() else "genes"
    probe = probe[probe["chrom"] != ""]
    widths = probe["end"] - probe["start"]
    steps = probe["start"].diff()
    if (widths == widths.median()).mean() > 0.9 and (abs(steps - widths) <= 1).mean() > 0.5:
        return "tiles"
    marked = modality_masks(var.iloc[:_PROBED]).get("rna")
    looks_like_genes = probe["id"].str.match("ENS").mean() > 0.5 or (marked is not None and marked.all())
    return "genes" if not named_by_place and (looks_like_genes or widths.median() > _WIDEST_PEAK) else "peaks"


def holds_regions(var: pd.DataFrame) -> bool:
    return feature_kind(var) in REGIONS


def cannot_be_genes(var: pd.DataFrame) -> bool:
    """Regions named by their places or numbers alone. Genes may come with intervals as narrow as peaks."""
    names = describe(var.iloc[:_PROBED])["name"]
    return holds_regions(var) and bool(located(parse_intervals(names)) > 0.5 or names.str.fullmatch(_NUMBERED).all())


def modality_masks(var: pd.DataFrame) -> dict[str, np.ndarray]:
    """Which features are `"rna"` and which `"atac"`, by a column of feature types, or where the names are mixed."""
    placed = located(parse_intervals(var.index[:: max(len(var) // _PROBED, 1)]))
    if (column := column_named(var, _TYPE_COLUMNS)) is not None:
        kinds = pd.Categorical(column.astype(object)).map(lambda name: canonical(str(name)), na_action=None)
        masks = {name: mask for name in ("rna", "atac") if (mask := np.asarray(kinds == name)).any()}
        # DropletUtils calls every feature "Gene Expression" unless it is told otherwise.
        if list(masks) == ["rna"] and placed >= 0.98:
            return {"atac": masks["rna"]}
        if masks and (list(masks) != ["rna"] or placed < 0.2):
            return masks
    if 0.02 < placed < 0.98:
        peaks = (parse_intervals(var.index)["chrom"] != "").to_numpy()
        return {"rna": ~peaks, "atac": peaks}
    return {}


def kind_in_words(kind: FeatureKind, var: pd.DataFrame) -> str:
    """Features that cannot be placed are tried as genes, but are called so only if their names vary as genes' do."""
    if kind != "genes":
        return kind
    probe = describe(var.iloc[:_PROBED])
    stems = probe["name"].str.replace(r"\d+", "", regex=True)
    named = stems.nunique() > len(stems) / 10 or stems.str.match("ENS").any() or (probe["symbol"] != "").any()
    return kind if named or located(probe) > 0.5 else "features without coordinates"


def holds_both_modalities(data: AnnData | MuData) -> bool:
    return isinstance(data, AnnData) and len(modality_masks(data.var)) == 2


def holds_expression(adata: AnnData, layer: str | None = None) -> bool:
    """Whether a matrix of genes is RNA. Gene activity is far more even, or is a weighted sum and no count."""
    if feature_kind(adata.var) != "genes" or holds_both_modalities(adata):
        return False
    try:
        counts = find_counts(adata, "the query", layer)
    except NoCountsError:
        return False
    blocks = counts.read(bounded_sample(counts.n_cells, _PROBED_CELLS, 0))
    cells = [np.quantile(row.data, [0, 0.5, 1]) for block in blocks for row in block if row.nnz]
    if not cells:
        return False
    least, median, top = np.transpose(cells)
    # Most genes have one molecule or two, which still shows after a normalisation.
    are_counts = counts.raw or np.median(median / least) < 4
    return bool(are_counts and np.median(top / median) >= _TOP_GENE_OF_RNA)
