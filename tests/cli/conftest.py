from dataclasses import dataclass

import pytest

from torchdp.cli.main import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def labels(self):
        assert self.status == 0, self.err
        return [int(line.rpartition(",")[2]) for line in self.out.splitlines()[1:]]

    @property
    def error(self):
        """The one line that a failed run ends with."""
        assert self.status != 0 and not self.out
        last = self.err.splitlines()[-1]
        assert last.startswith("torchdp: error: ") and "traceback" not in self.err.lower()
        return last


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run
