"""The ready atlases: listing them, filling the cache, and their names for novel cells."""

import os
import sys
from typing import Any

import pandas as pd
from mudata import MuData

from .. import datasets, tl
from .._evidence import NOVEL
from .._files import cache_folder
from .._genome import BUILDS, genome_build, read_genes
from .._inputs import FEWEST_CELLS
from .._messages import listed, log
from .._store import StoredResult


def list_atlases() -> None:
    organs = pd.DataFrame({"organ": datasets.organs()})
    organs["also called"] = [", ".join(datasets.SYNONYMS.get(organ, ())) for organ in organs["organ"]]
    print(f"{datasets.BODY}: human and mouse, pooled from many studies. It is the default; --organ names its organ.\n")
    _print_table(organs)
    print("\nThe atlases of single studies, for --reference:\n")
    _print_table(datasets.atlases().reset_index())


def _print_table(table: pd.DataFrame) -> None:
    widths = [max(len(name), column.str.len().max()) for name, column in table.items()]
    for row in (table.columns, *table.to_numpy()):
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        # A Windows pipe cannot take every author's name.
        print(line.encode(sys.stdout.encoding or "utf-8", "replace").decode(sys.stdout.encoding or "utf-8"))


def fetch(names: list[str] | None, builds: list[str] | None) -> None:
    if unknown := [build for build in builds or () if not genome_build(build)]:
        raise ValueError(f"There is no genome build {listed(unknown)} to fetch; name one of {listed(BUILDS)}.")
    cache_folder().mkdir(parents=True, exist_ok=True)
    if not os.access(cache_folder(), os.W_OK):
        raise PermissionError(f"{cache_folder()} cannot be written to; name another folder in SCWIGW_CACHE.")
    for name in names or [datasets.BODY]:
        datasets.atlas(name)
    for build in builds or BUILDS:
        read_genes(build)
    log.info(f"The cache is in {cache_folder()}. On another machine, name a copy of it in SCWIGW_CACHE.")


def suggest_if_cached(mdata: MuData, genes: Any) -> None:
    """A name for novel cells is a help, and no reason to fetch the atlas or to lose the run."""
    stored = StoredResult.of(mdata, "wigw")
    if "organ" in stored.record or "group_fits" not in stored.record or (stored.novelty > NOVEL).sum() < FEWEST_CELLS:
        return
    if datasets.cached_body() is None:
        log.info("The body atlas may have names for the novel cells: run `scwigw atlas fetch`, and align again.")
        return
    try:
        tl.suggest(mdata, genes=genes)
    except (OSError, ValueError) as error:
        log.info(f"The body atlas could not name the novel cells: {error}")
