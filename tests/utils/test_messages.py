import io

import pytest

from scwigw._utils.messages import progress


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_bars_stay_out_of_log_files(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    assert progress([1], "Reading").disable is not terminal
