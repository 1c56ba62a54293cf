"""Where an object's fragments lie: in `.uns["files"]`, as muon has it, with an entry for each sample of a join."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData


def fragments_key(sample: str | None = None) -> str:
    return "fragments" if sample is None else f"fragments_{sample}".replace("/", "_")


def noted_files(adata: AnnData) -> Mapping[str, Any]:
    files = adata.uns.get("files")
    return files if isinstance(files, Mapping) else {}


def joined_files(files: Mapping[str, Mapping[str, Any]], label: str) -> dict[str, Any]:
    """The `.uns` of a join, from each sample's own `files`. `label` is its column of samples."""
    known = {fragments_key(name): str(own[fragments_key()]) for name, own in files.items() if fragments_key() in own}
    return {"sample_key": label} | ({"files": known} if known else {})


def sample_column(adata: AnnData) -> str:
    """Of a join. Release 0.3.0 did not note it."""
    return str(adata.uns.get("sample_key", "sample"))
