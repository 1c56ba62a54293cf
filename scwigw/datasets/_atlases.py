"""Ready atlases: the whole body, and the single tables that it is pooled from."""

import re
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike

import pandas as pd

from .._atlas import Atlas, of_profiles
from .._messages import listed, log
from ._body import BODY, body
from ._library import LIBRARY, catalogue, levels_of, read_table


def atlases() -> pd.DataFrame:
    """The atlases of single studies by name, with their `species`, `stage`, `organ` and `study`. Nothing is downloaded.

    Examples
    --------
    >>> atlases().loc["mouse_brain", "study"]
    'Han et al. 2018'
    """
    return catalogue().drop(columns=["path", "checksum"])


def atlas(name: str, cache_dir: str | PathLike[str] | None = None, *, organ: str | None = None) -> Atlas:
    """A ready atlas for :func:`scwigw.tl.align`: the mean expression of each of its cell types.

    Its tables are downloaded once from NanoString's Cell Profile Library (CC BY 4.0), or from the mirror that
    `SCWIGW_LIBRARY_URL` names, and checked against their checksums. Please cite the studies that the report names.

    Parameters
    ----------
    name
        `"body"` is pooled from many studies, for human and mouse, with the names and levels of the Cell Ontology. Any
        of :func:`atlases`, such as `"fetal_kidney"` or `"mouse_brain"`, is one study's table under its own labels.
        Where the library groups those, the groups are the coarser level `cell_group`.
    cache_dir
        Where to keep the files; by default `SCWIGW_CACHE`, or else the user's cache folder.
    organ
        With `"body"`, keep only the cell types of this organ, such as `"lung"` or `"colon"`. By default `align` finds
        the organ.
    """
    known = catalogue()
    key = re.sub(r"[\s-]+", "_", str(name).strip().lower()).removeprefix("human_")
    if key == BODY:
        return Atlas(body(organ, cache_dir))
    if organ is not None:
        raise ValueError(f"Only the atlas {BODY!r} has organs to choose from; name that one, or leave out `organ`.")
    if key not in known.index:
        of_organ = known.index[known["organ"].str.contains(key.replace("_", " "), case=False, regex=False)]
        close = get_close_matches(key, [BODY, *known.index], 3, 0 if of_organ.empty else 0.6)
        raise ValueError(
            f"There is no ready atlas {name!r}; the nearest are {listed(dict.fromkeys([*of_organ[:4], *close]))}. "
            "`scwigw atlas list` and datasets.atlases() show them all. If you meant a file or folder, check its path."
        )
    means, groups = read_table(key, cache_dir)
    credit = f"the ready atlas {key!r}: {known.at[key, 'study']}, from {LIBRARY}"
    log.info(f"Reference: {credit}.")
    return Atlas(replace(of_profiles(means, levels_of(means.index, groups)), credit=credit))
