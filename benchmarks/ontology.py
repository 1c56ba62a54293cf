"""The Cell Ontology, for judging labels whatever their level."""

from functools import cache

import pandas as pd

from .common import data_folder


@cache
def terms() -> pd.DataFrame:
    return pd.read_table(data_folder() / "cell_ontology.tsv", index_col="id", keep_default_na=False)


@cache
def lineage(name: str) -> frozenset[str]:
    """The term of that name, and all above it."""
    parents = " ".join(terms()["parents"][terms()["name"] == name]).split()
    return frozenset([name]).union(*map(lineage, terms()["name"].reindex(parents).dropna()))


def judge(label: str, right: list[str]) -> str:
    """A term below a `right` one is right too, and one above it is only broad."""
    if lineage(label).intersection(right):
        return "right"
    return "broad" if any(label in lineage(term) for term in right) else "wrong"
