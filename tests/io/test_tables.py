import pandas as pd
import pytest

from scwigw._data.gene_files import read_genes
from scwigw._utils import tables
from scwigw.io._cell_lists import read_metrics
from scwigw.io._label_tables import read_labels, write_labels

BARCODES = pd.Index(["AAC-1", "AAG-1", "AAT-1"])
LABELS = "barcode,cell_type\nAAG-1,T naïve\nAAC-1,L2/3\nAAT-1,NA\n"
BED = "chr1\t1000\t2000\tCD4\t0\t+\nchrX\t100000\t7000000\tXIST\t0\t-\n"
METRICS = "barcode,atac_fragments,excluded_reason\nAAG-1,12000,0\nAAC-1,3,0\nCCC-1,1,2\n"


def saved(text, separator):
    """The table as Excel, Windows and people save it."""
    yield text.encode("utf-8-sig")
    yield text.replace("\n", "\r\n").replace(separator, "\t").encode("utf-16")
    yield text.replace("\n", "\r").encode()
    yield ("sep=;\n" + text.replace(separator, ";")).encode()
    yield f"My table, May{separator}{separator}\n{separator}{separator}\n".replace(", ", " ").encode() + text.encode()
    yield text.replace(separator, f" {separator} ").replace("\n", f"{separator}\n\n").encode()
    yield "".join('"' + line.replace(separator, '","') + '"\n' for line in text.splitlines()).encode()


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "table.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table.txt"

    return write


@pytest.mark.parametrize(
    "content",
    [
        *saved(LABELS, ","),
        LABELS.replace("barcode,cell_type", "Barcode,Cell Type"),
        LABELS.replace("barcode,cell_type\n", ""),
        LABELS.replace("T n", "T\u00a0n").replace("L2/3", "L2/3\0"),
        LABELS.replace("-1", "").replace("AA", "aa"),
        "depth\tcell_type\nAAG-1\t5\tT naïve\nAAC-1\t6\tL2/3\n",
        "label,cell\nT naïve,AAG-1\nL2/3,AAC-1\nL2/3,AAC-1\n",
    ],
)
def test_label_tables(file, content):
    assert read_labels(file(content), BARCODES).astype(object).fillna("").tolist() == ["L2/3", "T naïve", ""]


def test_a_legacy_code_page_is_read_with_a_warning(file):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert read_labels(file(LABELS.encode("cp1252")), BARCODES)["AAG-1"] == "T naïve"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LABELS + "AAC-1,B\n", "line 5: 'AAC-1' is listed again"),
        (LABELS.replace("NA", "l2/3"), "letter case"),
        (LABELS.replace("AA", "GG"), "No barcode"),
        ("barcode,one,two\nAAC-1,a,b\n", "--label-key"),
        ("", "no table"),
        ("barcode,cell_type\nAAC-1,\n", "no label"),
        ('barcode,cell_type\nAAC-1,"T\ncell"\n', "line break"),
        (b"PK\x03\x04", "workbook"),
        (b"\x1f\x8b\x08\x00", "cut off"),
    ],
)
def test_ambiguous_label_tables_are_named(file, content, message):
    with pytest.raises(ValueError, match=message):
        read_labels(file(content), BARCODES)


@pytest.mark.parametrize(
    "content",
    [
        *saved(BED, "\t"),
        'track name="genes"\n' + BED.replace("\t0", ""),
        "Gene name,Chromosome,Strand,Start,End\nCD4,1,1,1000,2000\nXIST,X,-1,100000,7000000\n",
        BED.replace("100000\t", "1e+05\t").replace("7000000", "7.000.000"),
        "1\ts\tgene\t1001\t2000\t.\t+\t.\tID=gene:E1;Name=CD4\nX\ts\tgene\t100001\t7000000\t.\t-\t.\tID=E2;Name=XIST\r\n",
        '1\ts\texon\t1001\t2000\t.\t+\t.\tgene_name "CD4"\r'
        'X\ts\texon\t100001\t7000000\t.\t-\t.\tgene_name "XIST"'.encode("utf-16"),
    ],
)
def test_gene_tables(file, content):
    genes = read_genes(file(content))[["chrom", "start", "end", "strand", "name"]]
    assert genes.to_numpy().tolist() == [["1", 1000, 2000, 1, "CD4"], ["x", 100000, 7000000, -1, "XIST"]]


@pytest.mark.parametrize(
    ("content", "message"), [(BED.replace("7000000", "1.23E+08"), "line 2: '1.23E.08'"), ("chr1\t1\t2\n", "gene name")]
)
def test_unusable_gene_tables_are_named(file, content, message):
    with pytest.raises(ValueError, match=message):
        read_genes(file(content))


@pytest.mark.parametrize("content", [*saved(METRICS, ","), METRICS.upper(), METRICS.replace("12000", '"12,000"')])
def test_metrics_tables(file, content):
    assert read_metrics(file(content), BARCODES)["atac_fragments"].fillna(-1).tolist() == [3, 12000, -1]


def test_a_huge_table_is_refused(file, monkeypatch):
    monkeypatch.setattr(tables, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="past the limit"):
        read_labels(file(LABELS), BARCODES)


def test_written_labels_stay_text_in_a_spreadsheet(tmp_path):
    table = pd.DataFrame({"barcode": BARCODES, "label": ["=1+1", "CD4+, naïve", "@x"], "confidence": [0.5, 1, 0.12345]})
    write_labels(tmp_path / "labels.csv", table)
    lines = (tmp_path / "labels.csv").read_text(encoding="utf-8").splitlines()
    assert lines == ["barcode,label,confidence", "AAC-1,'=1+1,0.500", 'AAG-1,"CD4+, naïve",1.000', "AAT-1,'@x,0.123"]
