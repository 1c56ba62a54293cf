"""The map of the query's own cells, in each of its colourings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.labels import as_labels
from .._data.objects import canonical
from .._labelling.evidence import NOVEL
from .._labelling.screening import DOUBLET
from .._result.colors import GREY, as_hex, label_palette, palette
from .._result.stored import StoredResult
from .._utils.arrays import lengths, sample_of_each
from .._utils.maps import place_among, tsne
from ._canvas import BLUE, DOUBLET_COLOR, NOVEL_COLOR, ORANGE, ramp, shades
from ._report_tables import compare_assays

_SIDE = 1000
_MOST_CELLS = 5000
# t-SNE lays out this many cells, and the others land among their nearest few.
_LAID_OUT = 500
_NEIGHBOURS = 5


class View(NamedTuple):
    title: str
    #: For each colour, an SVG path of its cells.
    paths: dict[str, str]
    #: Names and their colours; or, with a `ramp`, the values at its two ends.
    legend: list[tuple[str, str]]
    ramp: str = ""


class Map(NamedTuple):
    origin: str
    #: If it is our own t-SNE, about how many cells that lays out.
    n_laid_out: int | None
    n_cells: int
    dot: float
    views: list[View]
    #: The number of each group, and where it is written.
    numbers: list[tuple[int, float, float]]


def own_map(stored: StoredResult) -> Map:
    cells, points, depth = _sampled_cells(stored)
    if (umap := _stored_map(stored, "X_umap")) is not None:
        origin = "your own UMAP"
        spots = umap[cells]
    elif depth is not None and (kept := _stored_map(stored, f"X_{stored.key}_map")) is not None:
        origin = "their own data alone"
        spots = kept[cells]
    elif depth is None:
        origin = "the joint embedding"
        spots = _laid_out(points, stored.groups[cells])
    else:
        origin = "their own data alone"
        spots = _laid_out(points / lengths(points), stored.groups[cells])
    spots = (spots - (spots.max(axis=0) + spots.min(axis=0)) / 2) / max(np.ptp(spots, axis=0).max(), 1e-12)
    spots = _SIDE * (0.5 + 0.94 * spots * [1, -1])
    marks = pd.Series([f"M{x:.0f} {y:.0f}h0" for x, y in spots])
    views = [
        View(title, marks.groupby(colors, sort=False).agg("".join).to_dict(), *legend)
        for title, colors, *legend in _colourings(stored, cells, depth)
    ]
    # A number stands above the middle of its group, so that it does not hide a small one.
    centres = pd.DataFrame(spots).groupby(stored.groups[cells]).median().drop(-1, errors="ignore") - [0, 16]
    dot = float(np.clip(450 / np.sqrt(len(cells)), 7, 20))
    return Map(
        origin,
        _LAID_OUT if umap is None and len(cells) > _LAID_OUT else None,
        len(cells),
        dot,
        views,
        list(centres.round().itertuples(name=None)),
    )


def map_of_all(stored: StoredResult) -> tuple[np.ndarray | None, bool]:
    """Where the report draws each cell, or would; and whether that map is new, and should be kept to stay the same."""
    found = [spots for key in ("X_umap", f"X_{stored.key}_map") if (spots := _stored_map(stored, key)) is not None]
    if found or (own := stored.query.obsm.get(f"X_{stored.key}_query")) is None:
        return found[0] if found else None, False
    return _laid_out(np.asarray(own), stored.groups).astype(np.float32), True


def _stored_map(stored: StoredResult, name: str) -> np.ndarray | None:
    spots = np.asarray(stored.query.obsm.get(name, np.empty((0, 0))))[:, :2]
    return spots if spots.shape[1] == 2 and np.isfinite(spots).all() else None


def _sampled_cells(stored: StoredResult) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Their rows, points and depths. Without the cells of the stored sample, the joint embedding has to serve."""
    if stored.record.map and not stored.n_foreign:
        sample = stored.record.map
        places = pd.Index(sample["rows"]).get_indexer(stored.query_places)
        if len(cells := np.flatnonzero(places >= 0)) >= min(stored.query.n_obs / 2, 100):
            return cells, sample["points"][places[cells]], sample["depth"][places[cells]]
    cells = sample_of_each(stored.groups, _MOST_CELLS)
    return cells, np.nan_to_num(stored.embedding(stored.query)[cells]), None


def _laid_out(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    anchors = sample_of_each(groups, _LAID_OUT)
    coordinates = tsne(points[anchors])
    spots = place_among(points, points[anchors], coordinates, _NEIGHBOURS)
    if len(anchors) < len(points):  # cells with the same neighbours would hide each other
        spots += np.random.default_rng(0).normal(size=spots.shape) * 0.008 * np.ptp(coordinates, axis=0).max()
    spots[anchors] = coordinates
    return spots


def _colourings(stored: StoredResult, cells: np.ndarray, depth: np.ndarray | None) -> Iterator[tuple]:
    """The title of each view, the colour of each cell, and the legend."""
    novelty = stored.novelty.to_numpy(float)[cells]
    doublet = stored.doublet.to_numpy(float)[cells]
    colors = stored.labels.iloc[cells].astype(object).map(as_hex(label_palette(stored))).to_numpy(object)
    apart = {("novel", NOVEL_COLOR): novelty > NOVEL, ("doublet", DOUBLET_COLOR): doublet > DOUBLET}
    for (_, color), these in apart.items():
        colors[these] = color
    yield "label", colors, [entry for entry, these in apart.items() if these.any()]

    for title, values in {"confidence": stored.confidence.iloc[cells], "novelty": novelty, "doublet": doublet}.items():
        if np.isfinite(values).any():
            yield _graded(title, values, "0", "1")
    if assays := compare_assays(stored):
        legend = [("one or none has a label", NOVEL_COLOR), ("they agree", BLUE), ("they disagree", ORANGE)]
        codes = assays.compared[cells].astype(int) + assays.disagree[cells]
        yield "assays", np.array([color for _, color in legend])[codes], legend
    if (samples := stored.samples) is not None:
        names = as_labels(samples)
        tones = as_hex(palette(names.categories))
        yield "sample", np.array([*tones.values(), GREY])[names.codes[cells]], list(tones.items())
    fragments = stored.fragments.iloc[cells]
    features = "variable genes" if canonical(stored.record.target) == "rna" else "open peaks"
    depth, unit = (fragments["fragments"].to_numpy(), "fragments") if "fragments" in fragments else (depth, features)
    if depth is not None and np.isfinite(depth).any():
        low, high = np.nanpercentile(depth := np.maximum(depth, 1), [1, 99])
        if high > low:
            yield _graded("depth", np.log(depth / low) / np.log(high / low), f"{low:,.0f}", f"{high:,.0f} {unit}")
    if "in peaks" in fragments:
        yield _graded("in peaks", fragments["in peaks"].to_numpy(), "0%", "100% of the fragments")


def _graded(title: str, fractions: np.ndarray, low: str, high: str) -> tuple:
    colors = ramp("viridis")
    return title, shades(fractions, colors), [(low, ""), (high, "")], ", ".join(colors)
