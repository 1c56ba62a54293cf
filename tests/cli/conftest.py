import pytest

from scwigw.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CELLTYPIST_FOLDER", str(tmp_path))

    def call(command, *more, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*command.split(), *map(str, more)])
        printed = capsys.readouterr().err
        assert stop.value.code == status, printed
        return printed

    return call
