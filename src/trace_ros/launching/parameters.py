"""ROS parameter files."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from trace_core.errors import InputError
from trace_mission.config import read_yaml

_KEY = "ros__parameters"


def read_parameters(path: Path, nodes: Collection[str]) -> dict[str, Any]:
    """By dotted name, all that a file gives to any of these nodes, which are named in full.

    A mission has one set of settings, so what one of its nodes is given holds for them all.
    """
    sections = list(_sections(read_yaml(path)))
    if not sections:
        raise InputError(
            f"{path} has no `{_KEY}:` under a node's name. Give a settings file as config:="
        )
    values: dict[str, Any] = {}
    for pattern, section in sections:
        if not isinstance(section, Mapping | None):
            raise InputError(f"{path}: `{_KEY}` must hold parameters as `name: value`")
        if any(_matches(pattern, node.split("/")[1:]) for node in nodes):
            for name, value in _leaves(section or {}):
                if name in values and values[name] != value:
                    raise InputError(f"{path} gives {name} two values, but a mission has one")
                values[name] = value
    return values


def _sections(tree: Mapping[Any, Any], above: str = "") -> Iterator[tuple[list[str], Any]]:
    """Each block of parameters, after the parts of the node's name that it stands under."""
    for key, value in tree.items():
        if key == _KEY and above:
            yield re.findall("[^/]+", above), value
        elif isinstance(value, Mapping):
            yield from _sections(value, f"{above}/{key}")


def _leaves(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _matches(pattern: list[str], name: list[str]) -> bool:
    """`*` stands for one part of a name, and `**` for any number."""
    used = {0}  # how many parts of the name the pattern so far may have matched
    for part in pattern:
        if part == "**" and used:
            used = set(range(min(used), len(name) + 1))
        else:
            used = {at + 1 for at in used if at < len(name) and part in ("*", name[at])}
    return len(name) in used
