"""GENCODE's gene annotation, by the name of a genome build."""

import os
import re
from pathlib import Path

from .._files import FETCH_AHEAD, download

_URL = "https://ftp.ebi.ac.uk/pub/databases/gencode"
#: The last release on mm10, and elsewhere those of Cell Ranger's 2024 references.
BUILDS = {
    "hg38": "Gencode_human/release_44/gencode.v44.basic.annotation.gtf.gz",
    "hg19": "Gencode_human/release_44/GRCh37_mapping/gencode.v44lift37.basic.annotation.gtf.gz",
    "mm10": "Gencode_mouse/release_M25/gencode.vM25.basic.annotation.gtf.gz",
    "mm39": "Gencode_mouse/release_M33/gencode.vM33.basic.annotation.gtf.gz",
}
_OTHER_NAMES = {"grch38": "hg38", "grch37": "hg19", "grcm38": "mm10", "grcm39": "mm39"}


def genome_build(genes: object) -> str | None:
    """The build that `genes` names, unless there is a file of that name."""
    if not isinstance(genes, str) or Path(genes).is_file():
        return None
    build = _OTHER_NAMES.get(genes.lower(), genes.lower())
    return build if build in BUILDS else None


def build_in(text: object) -> str | None:
    """The one build that a text such as "refdata-cellranger-arc-GRCh38-2020-A" names."""
    words = {_OTHER_NAMES.get(word, word) for word in re.findall(r"[a-z]+\d+", str(text).lower())} & set(BUILDS)
    return words.pop() if len(words) == 1 else None


def release_of(build: str) -> str:
    return f"GENCODE {BUILDS[build].split('/')[1].replace('_', ' ')}"


def fetch_gencode(build: str, *, patient: bool = True, thoroughly: bool = False) -> Path:
    url = f"{os.environ.get('SCWIGW_GENCODE_URL', _URL).rstrip('/')}/{BUILDS[build]}"
    return download(
        url, None, None, f"{FETCH_AHEAD}, or pass a GTF or BED file as `genes`", patient=patient, thoroughly=thoroughly
    )
