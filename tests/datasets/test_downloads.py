"""Downloads, from a server on the loopback address alone."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import anndata
import pytest

import scwigw

from ..helpers import accuracy, gene_table


@pytest.fixture
def served(monkeypatch, tmp_path):
    """The server's address, the files that it has by name, and the paths that were asked for."""
    files, asked = {}, []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            body = files.get(self.path.rpartition("/")[2], b"")
            self.send_response(200 if body else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        for name, value in {"SCWIGW_CACHE": str(tmp_path), "SCWIGW_GENCODE_URL": url, "no_proxy": "127.0.0.1"}.items():
            monkeypatch.setenv(name, value)
        yield url, files, asked
        server.shutdown()


def test_a_genome_build_is_fetched_once(served, mdata):
    _, files, asked = served
    with pytest.raises(ConnectionError, match=r"offline.*GTF or BED"):
        scwigw.tl.align(mdata, genes="hg38")
    lines = (
        f'{gene.chrom}\tsimulated\tgene\t{gene.start + 1}\t{gene.end}\t.\t+\t.\tgene_name "{gene.name}";\n'
        for gene in gene_table(mdata["rna"]).itertuples()
    )
    files["gencode.v44.basic.annotation.gtf.gz"] = gzip.compress("".join(lines).encode())
    for build in ("hg38", "GRCh38"):
        assert accuracy(scwigw.tl.align(mdata, genes=build, copy=True)["atac"]) > 0.95
    assert asked == ["/Gencode_human/release_44/gencode.v44.basic.annotation.gtf.gz"] * 2


def test_blood_and_marrow_are_the_benchmarks_data(served, real_data):
    url, files, _ = served
    files.update({path.name: path.read_bytes() for path in (real_data / "upstream").iterdir()})
    mdata = scwigw.datasets.blood_and_marrow(base_url=url)
    for modality, name in {"rna": "blood_rna.h5ad", "atac": "marrow_atac.h5ad"}.items():
        expected = anndata.read_h5ad(real_data / name)
        assert (mdata[modality].X != expected.X).nnz == 0
        assert list(mdata[modality].var_names) == list(expected.var_names)
        assert mdata[modality].obs.astype(str).to_dict() == expected.obs.astype(str).to_dict()


def test_a_changed_file_is_refused(served, tmp_path):
    url, files, _ = served
    files["rna_pbmc_train.h5"] = b"something else"
    with pytest.raises(ValueError, match="checksum"):
        scwigw.datasets.blood_and_marrow(base_url=url)
    assert not list(tmp_path.iterdir())
