"""Any text gives a result or a ValueError."""

import warnings
from collections import Counter
from contextlib import suppress

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from scwigw._data.coordinates import parse_intervals
from scwigw._data.features import describe, feature_kind, same_genes
from scwigw._data.gene_files import read_genes
from scwigw.io._cell_lists import read_metrics
from scwigw.io._label_tables import read_labels

WORDS = [
    *(
        "chr1",
        "X",
        "NC_000001.11",
        "gene",
        "exon",
        "+",
        "-",
        ".",
        "",
        "0",
        "12",
        "1e+05",
        "9" * 30,
        "1,000",
        "²",
        "nan",
    ),
    *(
        "chrom",
        "start",
        "end",
        "name",
        "strand",
        "barcode",
        "cell_type",
        "#",
        '"',
        'gene_id "A";',
        "AAC-1",
        "atac_fragments",
    ),
]
words = st.sampled_from(WORDS) | st.text(max_size=4)
names = st.builds(str.join, st.sampled_from(":-_ "), st.lists(words, max_size=4))
rows = st.integers(1, 13).flatmap(lambda width: st.lists(st.lists(words, min_size=width, max_size=width), max_size=4))
starts = st.sampled_from(
    [[], [["chrom", "start", "end", "name"], ["chr1", "5", "90", "A"]], [["barcode", "cell_type"], ["AAC-1", "T"]]]
)
tables = st.builds(
    lambda separator, start, body: "\n".join(map(separator.join, start + body)), st.sampled_from("\t,; "), starts, rows
)


@settings(max_examples=100)
@given(st.lists(names, min_size=1, max_size=4))
def test_any_names_are_described(texts):
    var = pd.DataFrame({"name": texts, "chrom": texts, "start": texts}, index=texts)
    features = describe(var)
    assert (features["start"] <= features["end"]).all()
    assert (parse_intervals(var.index)["start"] >= 0).all()
    assert same_genes(features, features).shape == (len(texts),) * 2
    assert feature_kind(var) in ("peaks", "tiles", "genes", "numbered features")


@given(
    st.sampled_from(["chr1", "X", "chrUn_KI270.1"]),
    st.integers(0, 10**9),
    st.integers(0, 10**6),
    st.sampled_from([":-", "--", "__"]),
)
def test_coordinates_come_back_as_written(chrom, start, width, marks):
    parsed = parse_intervals([f"{chrom}{marks[0]}{start}{marks[1]}{start + width}"])
    assert parsed.iloc[0].tolist() == [chrom.lower().removeprefix("chr"), start, start + width]


def test_any_file_is_read_or_refused_and_each_reader_reads_some(tmp_path):
    barcodes = pd.Index(["AAC-1", "AAG-1"])
    path = tmp_path / "table"
    n_read = Counter()

    @settings(max_examples=250)
    @given(tables.map(lambda text: text.encode(errors="replace")) | st.binary(max_size=40))
    def read_or_refuse(content):
        path.write_bytes(content)
        with suppress(ValueError):
            assert (read_genes(path)["start"] >= 0).all()
            n_read[read_genes] += 1
        for read in (read_labels, read_metrics):
            with suppress(ValueError):
                assert read(path, barcodes).index.equals(barcodes)
                n_read[read] += 1

    with warnings.catch_warnings(action="ignore", category=UserWarning):
        read_or_refuse()
    assert min(n_read[read] for read in (read_genes, read_labels, read_metrics)) >= 5, n_read
