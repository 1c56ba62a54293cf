"""What an object's `.uns` says of its fragments. Their path is in `"files"`, where muon keeps it too."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from anndata import AnnData


def fragments_key(sample: str = "") -> str:
    return f"fragments_{sample}".replace("/", "_") if sample else "fragments"


class FragmentNotes(NamedTuple):
    #: By their `fragments_key`: of the one sample, or of each sample of a join.
    files: Mapping[str, str]
    #: The column of a join's samples.
    sample_key: str | None = None
    #: Why the peaks that were called from them may be poor.
    peaks_doubt: str | None = None

    @classmethod
    def of(cls, adata: AnnData) -> "FragmentNotes":
        files = adata.uns.get("files")
        return cls(files if isinstance(files, Mapping) else {}, *(adata.uns.get(name) for name in cls._fields[1:]))

    @classmethod
    def joined(cls, samples: Mapping[str, "FragmentNotes"], sample_key: str) -> "FragmentNotes":
        files = {fragments_key(name): own.files.get(fragments_key()) for name, own in samples.items()}
        doubt = next(filter(None, (own.peaks_doubt for own in samples.values())), None)
        return cls({key: str(path) for key, path in files.items() if path}, sample_key, doubt)

    @property
    def uns(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value}
