"""Several references in turn: each names the cells that those before it left novel."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._doubts import ON_COUNTS, Doubt, doubts_on_counts, held_doubts, raise_doubts
from .._labelling.evidence import NOVEL
from .._result.record import Record
from .._result.storing import Alignment, CellResults, Labels
from .._utils.messages import log
from ._job import Job
from ._naming import are_strays
from ._recording import found_proportions

_OF_NOVEL_CELLS = (*ON_COUNTS, "novel_samples")


def label_in_turn(jobs: Sequence[Job], label: Callable[[Job], Alignment]) -> Alignment:
    """The coupling, the embeddings and the groups are those of the first reference."""
    if len(jobs) == 1:
        return label(jobs[0])
    titles = [f"{number}: {_title(job)}" for number, job in enumerate(jobs, 1)]
    result = None
    raised = []
    for title, job in zip(titles, jobs, strict=True):
        if result and not any((labels.novelty > NOVEL).any() for labels in _sides(result)):
            log.info(f"No cell is novel, so the reference {title!r} is not needed.")
            continue
        with held_doubts() as its_doubts:
            found = _marked(label(job), title)
        if result is None or any(
            takes_over(own.novelty, later).any() for own, later in zip(_sides(result), _sides(found), strict=False)
        ):
            result = found if result is None else _filled(result, found)
            raised.append({(doubt.code, doubt.about): doubt for doubt in its_doubts})
    assert result is not None
    doubts = ChainMap(*raised)
    for key, doubt in doubts.items():
        # Many novel cells make a query seem too shallow, unless another reference can name them.
        is_refuted = doubt.code == "shallow" and not all(key in each for each in raised)
        if doubt.code not in _OF_NOVEL_CELLS and not is_refuted:
            raise_doubts(doubt)
    raise_doubts(*_on_counts(result, are_ambient=("ambient", None) in doubts))
    return result


def takes_over(novelty: Any, later: Labels) -> np.ndarray:
    """Of cells with this `novelty` so far, those that a `later` reference names."""
    assert later.novelty is not None
    cells = (novelty > NOVEL) & (later.novelty <= NOVEL)
    return cells & ~are_strays(later.names.codes, cells)


def _title(job: Job) -> str:
    reference = job.inputs.atlas
    if reference is None:
        raise ValueError(f"One of the references cannot be used, since {job.inputs.unnamed}; leave it out.")
    return "body atlas" if reference.anatomy else str(reference.kind)


def _sides(result: Alignment) -> list[Any]:
    return [cells.labels for cells in (result.query, result.partner) if cells]


def _marked(result: Alignment, title: str) -> Alignment:
    def mark(cells: Any) -> CellResults:
        column = pd.Categorical.from_codes(np.zeros(len(cells.labels.names), int), pd.Index([title], dtype=object))
        return replace(cells, labels=replace(cells.labels, levels={**cells.labels.levels, "reference": column}))

    return replace(result, query=mark(result.query), partner=result.partner and mark(result.partner))


def _filled(first: Alignment, later: Alignment) -> Alignment:
    classes = first.record.classes.append(later.record.classes).unique()

    def fill(own: Any, other: Any) -> CellResults:
        return replace(own, labels=_filled_labels(own.labels, other.labels, classes.get_indexer(later.record.classes)))

    query = fill(first.query, later.query)
    partner = first.partner and later.partner and fill(first.partner, later.partner)
    record = _joined_records(first.record, later.record, classes)
    assert query.labels is not None
    chances = query.labels.probabilities
    found = found_proportions(chances, chances.argmax(axis=1))
    proportions = first.record.proportions.reindex(classes, fill_value=0).assign(**found)
    return replace(
        first, query=query, partner=partner or first.partner, record=replace(record, proportions=proportions)
    )


def _filled_labels(first: Labels, later: Labels, columns: np.ndarray) -> Labels:
    """`columns` are the places of the `later` cell types among those of both."""
    cells = takes_over(first.novelty, later)
    probabilities = np.pad(first.probabilities, [(0, 0), (0, max(columns.max() + 1 - first.probabilities.shape[1], 0))])
    probabilities[cells] = 0
    probabilities[np.ix_(cells, columns)] = later.probabilities[cells]
    nothing = pd.Categorical.from_codes(np.full(len(cells), -1), pd.Index([], dtype=object))
    levels = {
        name: _filled_column(first.levels.get(name, nothing), later.levels.get(name, nothing), cells)
        for name in {**first.levels, **later.levels}
    }
    names = _filled_column(first.names, later.names, cells)
    colors = first.colors
    if len(colors):
        from .._result.colors import more_colors

        colors = more_colors(dict(zip(first.names.categories, colors, strict=True)), names.categories)
    confidence = _filled_column(first.confidence, later.confidence, cells)
    return Labels(names, confidence, probabilities, _filled_column(first.novelty, later.novelty, cells), colors, levels)


def _filled_column(first: Any, later: Any, cells: np.ndarray) -> Any:
    if not isinstance(first, pd.Categorical):
        return np.where(cells, later, first)
    names = first.categories.append(later[cells].remove_unused_categories().categories).unique()
    return pd.Categorical.from_codes(
        np.where(cells, *(each.set_categories(names).codes for each in (later, first))), names
    )


def _joined_records(first: Record, later: Record, classes: pd.Index) -> Record:
    n_added = len(classes) - len(first.classes)
    is_added = ~later.classes.isin(first.classes)
    levels = first.levels and {
        **first.levels,
        "names": np.vstack([first.levels["names"], later.levels["names"][is_added]]),
    }
    markers = {
        name: np.concatenate([table, np.zeros_like(table, shape=(n_added, *table.shape[1:]))])
        if name not in ("genes", "cell_types") and isinstance(table, np.ndarray)
        else table
        for name, table in first.markers.items()
    }
    return replace(
        first,
        reference=f"{first.reference}; and for the cells that were novel to that, {later.reference}",
        credit="; ".join(filter(None, dict.fromkeys([first.credit, later.credit]))),
        classes=classes,
        levels=levels,
        markers=markers,
        group_fits=_joined_fits(first, later, is_added),
        marker_support=pd.concat([first.marker_support, later.marker_support], ignore_index=True),
        terms=first.terms or later.terms,
        studies=np.union1d(first.studies, later.studies).astype(object),
        organ=first.organ or later.organ,
        genome=first.genome or later.genome,
        gene_places=first.gene_places if len(first.gene_places) else later.gene_places,
    )


def _joined_fits(first: Record, later: Record, is_added: np.ndarray) -> np.ndarray:
    """For the `first` groups. The `later` ones may be others, so their fits are averaged over the cells."""
    if not len(first.group_fits):
        return first.group_fits
    fits = np.zeros((len(first.group_fits), is_added.sum()), np.float32)
    if len(later.group_fits):
        groups = pd.Series(later.target_groups, later.target_names).reindex(first.target_names)
        shares = pd.crosstab(first.target_groups, groups.to_numpy(), normalize="index")
        shares = shares.reindex(index=range(len(fits)), columns=range(len(later.group_fits)), fill_value=0)
        fits += shares.to_numpy(np.float32) @ later.group_fits[:, is_added]
    return np.hstack([first.group_fits, fits])


def _on_counts(result: Alignment, *, are_ambient: bool) -> list[Doubt]:
    """RNA of other cells than the query's has its own."""
    partner = result.record.partner
    abouts = [None] if len(partner.get("same_cells", [])) else [None, partner.get("name")]
    doubts = []
    for labels, about in zip(_sides(result), abouts, strict=False):
        n_doubted = 0 if are_ambient else int((labels.confidence < 0.5).sum())
        counted = doubts_on_counts(len(labels.names), int((labels.novelty > NOVEL).sum()), n_doubted)
        doubts += [doubt._replace(about=about) for doubt in counted]
    return doubts
