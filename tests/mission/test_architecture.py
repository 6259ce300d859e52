"""The rules of docs/architecture.md that import-linter cannot see."""

import re
import tomllib
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).parents[2]


def files_with(pattern):
    sources = (ROOT / "src").rglob("*.py")
    found = (path for path in sources if re.search(pattern, path.read_text(), re.MULTILINE))
    return {path.relative_to(ROOT / "src").as_posix() for path in found}


def test_only_the_command_line_and_the_nodes_main_exit():
    exiting = files_with(r"\bsys\.exit\(|\bos\._exit\(|raise (SystemExit|typer\.Exit)")
    allowed = r"(trace_mission/cli|trace_eval/bench/command|trace_ros/main)\.py"
    assert "trace_mission/cli.py" in exiting
    assert [name for name in exiting if not re.fullmatch(allowed, name)] == []


def test_optional_imports_keep_to_the_same_rules_as_plain_ones():
    assert files_with(r'(require\("|import |from )franky') == {
        "trace_robots/platforms/fr3/driver.py",
        "trace_robots/platforms/fr3/simulated.py",
        "trace_robots/platforms/fr3/process.py",
    }
    assert all(name.startswith("trace_ros/") for name in files_with(r'require\("rclpy'))


def test_pip_and_colcon_agree_on_the_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert ElementTree.parse(ROOT / "package.xml").findtext("version") == project["version"]
