"""The container's entry point, run outside a container, and what compose passes to it."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import yaml

DOCKER = Path(__file__).parents[2] / "docker"


@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("setpriv"), reason="needs root")
def test_the_command_runs_as_the_checkouts_owner_and_can_write():
    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        top.chmod(0o755)
        shutil.copytree(DOCKER, top / "docker")
        (top / "install").mkdir()
        (top / "install/setup.bash").write_text("export ROS_DISTRO=jazzy\n")
        os.chown(top / "docker/compose.yaml", 4321, 8765)
        places = {"CACHE": "cache", "RUNS": "runs", "OWNED_FILE": "docker/compose.yaml"}
        environment = {f"TRACE_{key}": str(top / place) for key, place in places.items()}
        script = 'mkdir "$NUMBA_CACHE_DIR" "$TRACE_RUNS/$0" && echo $(id -u) $(id -G) $ROS_DISTRO'
        command = [top / "docker/entrypoint.sh", "sh", "-c", script, "a run"]
        printed = subprocess.check_output(command, env=environment | {"PATH": os.defpath})
        assert printed == b"4321 8765 jazzy\n"
        assert [(top / made).stat().st_uid for made in ("cache/numba", "runs/a run")] == [4321] * 2


def test_compose_mounts_what_the_entry_point_looks_for():
    entry = (DOCKER / "entrypoint.sh").read_text()
    for service in yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"].values():
        targets = [volume.split(":")[1] for volume in service["volumes"]]
        assert sum(f":-{target}}}" in entry for target in targets) == entry.count(":-/") == 3
        assert {"RMW_IMPLEMENTATION", "FASTDDS_BUILTIN_TRANSPORTS"} <= set(service["environment"])
        assert (service["ipc"], service["ulimits"]["rtprio"]) == ("host", 99)
