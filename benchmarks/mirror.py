"""The library and GENCODE on the loopback address, served from the folder of real data."""

import gzip
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

import pandas as pd

from scwigw._data.gene_files import BUILDS

from .common import data_folder


@cache
def _annotation(build: str) -> bytes:
    genes = pd.read_table(data_folder() / f"{build}_genes.bed", header=None).itertuples(index=False)
    line = '{0}\tmirror\tgene\t{1}\t{2}\t.\t{4}\t.\tgene_name "{3}";\n'
    return gzip.compress("".join(line.format(chrom, start + 1, *rest) for chrom, start, *rest in genes).encode(), 1)


@contextmanager
def mirror(cache_folder: Path) -> Iterator[dict[str, int]]:
    """Downloads go there and into `cache_folder`. It yields the bytes that were sent, by their path."""
    sent = {}
    builds = {path: build for build, path in BUILDS.items()}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            path = self.path[1:]
            if path in builds:
                body = _annotation(builds[path])
            elif re.fullmatch(r"[\w/-]+\.RData", path) and (file := data_folder() / "organs/library" / path).exists():
                body = file.read_bytes()
            else:
                return self.send_error(404)
            sent[path] = len(body)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = dict.fromkeys(("SCWIGW_LIBRARY_URL", "SCWIGW_GENCODE_URL"), f"http://127.0.0.1:{server.server_port}")
        try:
            with mock.patch.dict(os.environ, urls | {"SCWIGW_CACHE": str(cache_folder), "no_proxy": "127.0.0.1"}):
                yield sent
        finally:
            server.shutdown()
