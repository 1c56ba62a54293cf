"""From what the command line names to the objects that the package takes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mudata import MuData

from .. import datasets, tl
from .._atlas.atlas import Atlas
from .._data.gene_files import fetch_gencode, genome_build, read_genes
from .._data.objects import FEWEST_CELLS, multimodal
from .._data.samples import check_sample_count, is_aggregated
from .._labelling.evidence import NOVEL
from .._result.stored import StoredResult
from .._utils.messages import log
from .._utils.opening import readable
from ..datasets._atlases import BODY, cached_body
from ..io._folders import sample_names
from ..io._result_folder import Draft
from ..io._stores import check_readable, fragments_in
from ..io._study import Reader, query_of, read_beside
from ._references import References


@dataclass(frozen=True)
class Sources:
    """What `scwigw align` was told to read."""

    paths: list[Path]
    out: Path
    references: References
    genes: str | None

    @property
    def files(self) -> list[Path]:
        """Those that could have the name of one of a result's."""
        named = [Path(path) for path in (*self.paths, self.genes) if path]
        return named + self.references.files([self.out, *self.paths])

    def read(
        self, draft: Draft, options: dict[str, Any], *, qc: bool, lazy_bytes: int
    ) -> tuple[MuData, dict[str, Any]]:
        """The cells, and the arguments of `tl.align` that come from files. Plain mistakes are refused first."""
        labelling = self.references.labelling
        own = [self.out, *self.paths]
        check_sample_count(len(self.paths))
        for path in self.paths:
            check_readable(path)
        self.references.check_files(own)
        has_no_rna = all(map(fragments_in, self.paths)) and not self.references.are_given
        if has_no_rna and labelling.is_given:
            raise ValueError("These inputs have no RNA cells of their own to label; give those as --reference.")
        inputs = dict(zip(sample_names(self.paths), self.paths, strict=True))
        # A build keeps its name, for the record.
        if build := genome_build(self.genes):
            fetch_gencode(build)
        genes = read_genes(self.genes) if self.genes and not build else self.genes

        def fit() -> list[Atlas] | None:
            # Fragments take long to count, so a failed download of their atlas must show first.
            if has_no_rna:
                return [datasets.atlas(BODY)]
            return self.references.atlases(own, options, qc=False, lazy_bytes=lazy_bytes) or None

        mdata, atlases = read_beside(fit, inputs, Reader(qc, lazy_bytes), draft.file)
        found = {"atlas": atlases, "genes": genes}
        if len(inputs) > 1 or is_aggregated(query_of(mdata, self.paths[0]).obs):
            found["batch_key"] = options["batch_key"] or "sample"
        if labelling.is_given and not atlases:
            found["label_key"] = labelling.apply(mdata, self.paths[0], or_atac=False)
        return mdata, found

    def note_in(self, mdata: MuData) -> None:
        names = sample_names(self.paths)
        given: dict[str, list[Any]] = self.references.by_role | {"genes": [self.genes]}
        files = {
            role: ", ".join(readable(Path(path).absolute().name) for path in paths)
            for role, paths in given.items()
            if any(paths)
        }
        note_inputs(mdata, {"input": ", ".join(names) if len(names) <= 4 else f"{len(names)} samples"} | files)


def note_inputs(mdata: MuData, inputs: dict[str, str]) -> None:
    """The names of the files that the result came from, for its report."""
    stored = StoredResult.of(mdata, "wigw")
    stored.update(inputs={**stored.record.inputs, **inputs})


def suggest_if_cached(mdata: MuData, genes: Any) -> None:
    """A name for novel cells is a help, and no reason to fetch the atlas or to lose the run."""
    stored = StoredResult.of(mdata, "wigw")
    if stored.record.terms or not len(stored.record.group_fits) or (stored.novelty > NOVEL).sum() < FEWEST_CELLS:
        return
    if cached_body() is None:
        log.info("The body atlas may have names for the novel cells: run `scwigw atlas fetch`, and align again.")
        return
    try:
        tl.suggest(mdata, genes=genes)
    except (OSError, ValueError) as error:
        log.info(f"The body atlas could not name the novel cells: {error}")


def demo_cells() -> MuData:
    """As in a lab, the two assays are of other cells, in other proportions."""
    cells = datasets.simulated_multiome(2400, n_genes=600, n_peaks=1800, n_classes=6)
    atac = cells["atac"][1200:]
    atac = atac[(atac.obs["cell_type"] != "Type 1") | (np.arange(atac.n_obs) % 3 == 0)]
    mdata = multimodal({"rna": cells["rna"][:1200].copy(), "atac": atac.copy()})
    mdata.uns.update(cells.uns)
    return mdata
