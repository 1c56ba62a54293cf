import re

import nbformat
import pytest

from .tutorials import NOTEBOOKS, executed, stand_ins

# The worker that builds the body atlas.
pytestmark = [pytest.mark.xdist_group("body"), pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)]


def pictures(notebook):
    return [sum("image/png" in output.get("data", {}) for output in cell.get("outputs", [])) for cell in notebook.cells]


@pytest.fixture(scope="module")
def variables(real_data, body_cache, tmp_path_factory):
    return stand_ins(real_data, body_cache, tmp_path_factory.mktemp("tutorials"))


def test_it_runs_and_draws_what_is_stored(path, variables, tmp_path):
    assert pictures(executed(path, variables, tmp_path)) == pictures(nbformat.read(path, 4))


def test_its_outputs_are_small_and_name_no_path(path):
    notebook = nbformat.read(path, 4)
    texts = [output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum(pictures(notebook))
    assert path.stat().st_size < 500_000
    assert not re.search(r"(?<![\w.:/])/\w+/|127\.0\.0\.1", "".join(texts))
