import os
import signal
import sys
from typing import NamedTuple

import pytest

from trace_mission.cli import main

_SMALL = "room --size 48x48 --clock modelled --budget 14 --views 4 --set evaluation.samples=4000"


class Exit(NamedTuple):
    code: int
    out: str
    err: str


def _call(arguments):
    """Run the command line in this process, and undo what it does to a process of its own."""
    environment, streams = dict(os.environ), (sys.stdout, sys.stderr)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    try:
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
    finally:
        sys.stdout, sys.stderr = streams
        for number, handler in handlers.items():
            signal.signal(number, handler)
        os.environ.clear()
        os.environ.update(environment)
    return ended.value.code


@pytest.fixture
def cli(capsys):
    return lambda *arguments: Exit(_call(arguments), *capsys.readouterr())


@pytest.fixture(scope="session")
def small():
    """The flags of a small mission that writes a few checkpoints."""
    cheap = "checkpoint_interval=3", "view_seconds=0.1", "surfels.mesh_voxel=0.04"
    return [*_SMALL.split(), *(f"--set={setting}" for setting in cheap)]


@pytest.fixture(scope="session")
def finished(tmp_path_factory, small):
    """The run folder of that mission. Tests copy it before they change it."""
    out = tmp_path_factory.mktemp("mission") / "run"
    assert _call(["run", *small, "--out", out]) == 0
    return out
