"""One gene on each strand, as each source writes them."""

import pandas as pd
import pytest

import scwigw
from scwigw._data import gene_files as annotation
from scwigw._data import gene_files as cache
from scwigw._data.features import describe, feature_kind
from scwigw._data.gene_files import read_genes

from ..helpers import gene_table

GENES = [("1", 1000, 2000, "+", "CD4"), ("X", 5000, 9000, "-", "XIST")]
ACCESSIONS = {"1": "NC_000001.11", "X": "NC_000023.11"}
PRED = "{start}\t{end}\t{start}\t{end}\t1\t{start},\t{end},"
FORMS = {
    "GENCODE GFF3": "chr{chrom}\tH\tgene\t{first}\t{end}\t.\t{strand}\t.\tID=ENSG1.5;gene_id=ENSG1.5;gene_name={name}",
    "Ensembl GFF3": "{chrom}\te\t{kind}\t{first}\t{end}\t.\t{strand}\t.\tID=gene:ENSG1;Name={name};gene_id=ENSG1",
    "RefSeq GFF3": "{refseq}\tR\tgene\t{first}\t{end}\t.\t{strand}\t.\tID=gene-{name};Name={name};gene={name}",
    "RefSeq GTF": '{refseq}\tR\tgene\t{first}\t{end}\t.\t{strand}\t.\tgene_id "{name}_1"; gene "{name}";',
    "UCSC GTF": 'chr{chrom}\tu\ttranscript\t{first}\t{end}\t.\t{strand}\t.\tgene_id "{name}"; gene_name "{name}";',
    "exons": 'chr{chrom}\tu\texon\t{first}\t{first}\t.\t{strand}\t.\tgene_name "{name}";\n'
    'chr{chrom}\tu\texon\t{end}\t{end}\t.\t{strand}\t.\tgene_name "{name}";',
    "refGene": "585\tNM_1\tchr{chrom}\t{strand}\t" + PRED + "\t0\t{name}\tcmpl\tcmpl\t0,",
    "refFlat": "{name}\tNM_1\tchr{chrom}\t{strand}\t" + PRED,
    "BED6 with spaces": "chr{chrom} {start} {end} {name} 0 {strand}",
    "BED12 with spaces": "chr{chrom} {start} {end} {name} 0 {strand} {start} {end} 0,0,0 2 10,10, 0,50,",
}
WITH_HEADER = {
    "#hg38.knownGene.chrom\tstrand\thg38.knownGene.txStart\thg38.knownGene.txEnd\thg38.kgXref.geneSymbol": (
        "chr{chrom}\t{strand}\t{start}\t{end}\t{name}"
    ),
    "ensembl_gene_id,external_gene_name,chromosome_name,start_position,end_position,strand": (
        "ENSG1,{name},{chrom},{start},{end},{strand}1"
    ),
}


@pytest.mark.parametrize(("header", "form"), [*(("", form) for form in FORMS.values()), *WITH_HEADER.items()])
def test_each_source_gives_the_same_genes(tmp_path, header, form):
    lines = [
        form.format(
            chrom=chrom,
            refseq=ACCESSIONS[chrom],
            start=start,
            first=start + 1,
            end=end,
            strand=strand,
            name=name,
            kind=kind,
        )
        for (chrom, start, end, strand, name), kind in zip(GENES, ("gene", "ncRNA_gene"), strict=True)
    ]
    (tmp_path / "genes").write_text("\n".join([header, *lines]).strip() + "\n")
    genes = read_genes(tmp_path / "genes")[["chrom", "start", "end", "strand", "name"]]
    assert genes.to_numpy().tolist() == [["1", 1000, 2000, 1, "CD4"], ["x", 5000, 9000, -1, "XIST"]]


def test_other_accessions_show_both_sides_names(mdata):
    with pytest.raises(ValueError, match=r"chromosomes '1'.* genes on 'nc_007112\.7'"):
        scwigw.tl.align(mdata, genes=gene_table(mdata["rna"]).assign(chrom="NC_007112.7"))


@pytest.mark.parametrize(
    ("var", "kind", "first"),
    [
        (pd.DataFrame({"features": ["chr1-10-510", "chr1-900-1300"]}), "peaks", ("1", 10, 510)),
        (pd.DataFrame(index=["b'chr1':1-5000", "b'chr1':5001-10000", "b'chr1':10001-15000"]), "tiles", ("1", 1, 5000)),
        (pd.DataFrame({"seqnames": "chr2", "idx": [1, 2, 3], "start": [0, 500, 1000]}), "tiles", ("2", 0, 500)),
        (
            pd.DataFrame({"seqnames": "chr1", "start": [90_000], "end": [100], "name": ["CD4"]}),
            "genes",
            ("1", 100, 90_000),
        ),
        (pd.DataFrame({"chrom": "1", "start": [5], "end": [505], "gene": ["CD4"]}), "peaks", ("1", 5, 505)),
        (pd.DataFrame(index=["peak1", "peak2"]), "numbered features", ("", 0, 0)),
    ],
)
def test_features_of_other_tools(var, kind, first):
    assert feature_kind(var) == kind
    assert tuple(describe(var).loc[0, ["chrom", "start", "end"]]) == first


@pytest.mark.doubts("wrong_genome", "no_markers", "shallow")
def test_another_genome_build_is_named_and_the_right_one_is_not(real_data):
    rna, atac = (scwigw.io.read(real_data / name) for name in ("blood_rna.h5ad", "marrow_atac.h5ad"))
    atlas = scwigw.Atlas.fit(rna)
    for build in ("hg19", "hg38", "mm10"):
        result = scwigw.tl.align(atac[:500], atlas=atlas, genes=real_data / f"{build}_genes.bed", copy=True)
        assert any("start sites" in text for text in result.uns["wigw"]["warnings"]) == (build != "hg19")
        assert (result.obs["wigw_confidence"].max() < 0.5) == (build != "hg19")
    with pytest.warns(scwigw.DoubtWarning, match="start sites"):
        scwigw.pp.gene_activity(atac[:500], real_data / "hg38_genes.bed")


def test_a_large_annotation_is_parsed_once_and_again_if_it_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("SCWIGW_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_SMALLEST_KEPT", 0)
    (path := tmp_path / "genes.bed").write_text("chr1\t10\t90\tLYZ\t0\t-\n")
    parsed = read_genes(path)
    with monkeypatch.context() as patched:
        patched.setattr(annotation, "read_lines", None)
        pd.testing.assert_frame_equal(read_genes(path), parsed, check_dtype=False)
    for kept in (tmp_path / "cache").iterdir():
        kept.write_bytes(kept.read_bytes()[:100])
    pd.testing.assert_frame_equal(read_genes(path), parsed)
    path.write_text("chr1\t10\t90\tCD4\t0\t-\n")
    assert read_genes(path)["name"].tolist() == ["CD4"]
