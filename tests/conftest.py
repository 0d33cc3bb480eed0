import os
import sys

import hypothesis
import pytest

from tests.support.processes import Rig
from zlink.cli.main import main

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("quick")

os.environ.pop("ZLINK_SECRET", None)


@pytest.fixture
def rig(tmp_path):
    """Starts real zlink processes in a fresh folder, and ends whatever is left of them."""
    with Rig(tmp_path) as rig:
        yield rig


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Calls a command that needs no daemon in this process. Returns status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["zlink", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return call
