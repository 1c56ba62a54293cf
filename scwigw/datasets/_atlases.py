"""Ready atlases: the tables of mean expression in NanoString's Cell Profile Library."""

import os
import re
import warnings
from collections import Counter
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from .._atlas import Atlas, of_profiles
from .._inputs import DEFAULT_LABEL_KEY, download
from .._messages import listed, log

_URL = (
    "https://raw.githubusercontent.com/Nanostring-Biostats/CellProfileLibrary/9698cc40641940581eac92a2bf21cdcbadb49367"
)
_LIBRARY = "NanoString's Cell Profile Library (CC BY 4.0)"


def _catalogue() -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name("atlases.csv"), index_col="name", encoding="utf-8")


def atlases() -> pd.DataFrame:
    """The ready atlases by name, with their `species`, `stage`, `organ` and `study`. Nothing is downloaded.

    Examples
    --------
    >>> atlases().loc["mouse_brain", "study"]
    'Han et al. 2018'
    """
    return _catalogue().drop(columns=["path", "checksum"])


def atlas(name: str, cache_dir: str | PathLike[str] | None = None) -> Atlas:
    """A ready atlas of one organ, for :func:`scwigw.tl.align`: the mean expression of each of its cell types.

    It is downloaded once from NanoString's Cell Profile Library (CC BY 4.0), or from the mirror that
    `SCWIGW_LIBRARY_URL` names, and checked against its checksum. Where the library groups the cell types, the groups
    are the coarser level `cell_group`. Please cite the study that :func:`atlases` names.

    Parameters
    ----------
    name
        One of :func:`atlases`, such as `"lung"`, `"fetal_kidney"` or `"mouse_brain"`.
    cache_dir
        Where to keep the file; by default `SCWIGW_CACHE`, or else the user's cache folder.
    """
    catalogue, key = _catalogue(), re.sub(r"[\s-]+", "_", str(name).strip().lower()).removeprefix("human_")
    if key not in catalogue.index:
        of_organ = catalogue.index[catalogue["organ"].str.contains(key.replace("_", " "), case=False, regex=False)]
        nearest = dict.fromkeys(
            [*of_organ[:4], *get_close_matches(key, catalogue.index, 3, 0 if of_organ.empty else 0.6)]
        )
        raise ValueError(
            f"There is no ready atlas {name!r}; the nearest are {listed(nearest)}. `scwigw atlas list` and "
            "datasets.atlases() show them all."
        )
    entry = catalogue.loc[key]
    url = f"{os.environ.get('SCWIGW_LIBRARY_URL', _URL).rstrip('/')}/{entry['path']}"
    # Human and mouse tables can have one name.
    path = download(url, entry["checksum"], cache_dir, "bring a reference of your own", entry["path"].replace("/", "_"))
    means, groups = _read(path)
    credit = f"the ready atlas {key!r}: {entry['study']}, from {_LIBRARY}"
    log.info(f"Reference: {credit}.")
    return Atlas(replace(of_profiles(means, _levels(means.index, groups)), credit=credit))


def _read(path: Path) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Cell types by genes, and the cell types of each group, under readable names."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R classes and encodings that play no part here
        parts = rdata.read_rda(path, default_encoding="cp1252")
    table: Any = parts["profile_matrix"]
    table = (table if isinstance(table, pd.DataFrame) else table.to_pandas()).rename(index=str, columns=str)
    groups = parts.get("cellGroups")
    groups = groups if isinstance(groups, dict) else {}
    readable = {_readable(name): [_readable(each) for each in members] for name, members in groups.items()}
    # The library's scales differ, and all are linear. Equal totals leave nothing to guess.
    table = table.astype(float).dropna().loc[:, table.sum() > 0]
    return (1e4 * table / table.sum()).T.rename(index=_readable), readable


def _readable(name: object) -> str:
    """R has put dots for spaces, and for the slash in a cortical layer such as L2/3."""
    text = re.sub(r"\bL\d(?:[. ]\d\b)+", lambda layers: re.sub("[. ]", "/", layers[0]), str(name))
    return " ".join(re.split(r"[._\s]+", text)).strip()


def _levels(cell_types: pd.Index, groups: dict[str, list[str]]) -> pd.DataFrame:
    """The groups are a level if no cell type is in two of them, and some join several types."""
    names = cell_types.unique()
    levels = pd.DataFrame({DEFAULT_LABEL_KEY: names}, index=names, dtype=object)
    parents = {member: group for group, members in groups.items() for member in members}
    coarse = [parents.get(name, name) for name in names]
    overlap = max(Counter(member for members in groups.values() for member in set(members)).values(), default=0) > 1
    # A group may share the name of one of its own types, but not that of another group's.
    clash = any(parents.get(group, group) != group for group in coarse)
    if not (overlap or clash) and 1 < len(set(coarse)) < len(names):
        levels.insert(0, "cell_group", coarse)
    return levels
