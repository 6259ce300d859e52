"""Layering settings from profiles, YAML files and flags, and writing them back."""

import difflib
import os
import re
import reprlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

import yaml
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from trace_core.errors import InputError
from trace_io.text import read_text
from trace_mission.settings import ALL_PROFILES, Settings
from trace_planner.baselines.settings import ONE_VIEW

#: Values by dotted name, such as `mission.seed`.
Layer = dict[str, Any]

#: Where a profile turns it on, it follows `tracking.depth_noise`: both describe one camera.
_STEREO_NOISE = "surfels.stereo_noise"
_MAX_FILE_BYTES = 200_000
_brief = reprlib.Repr()
_brief.maxlevel, _brief.maxstring = 2, 80


def _fields(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in model.model_fields.items():
        kind = field.annotation
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from _fields(kind, f"{prefix}{name}.")
        else:
            yield prefix + name, field


FIELDS = dict(_fields(Settings))
_GROUPS = {name[:end] for name in FIELDS for end, sign in enumerate(name) if sign == "."}
KEEP_OUT = "mission.keep_out"


def load_settings(
    config: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    real: bool = False,
    base: str | Path | None = None,
) -> Settings:
    """Settings from defaults, profiles, a YAML file and overrides; later ones win.

    Args:
        overrides: values by dotted name (`{"mission.seed": 1}`) or by group.
        real: apply the profile for real sensors, as recordings and hardware do.
        base: a file that goes under `config`, such as the `config.yaml` of an earlier run.
    """
    layers = [read_layer(Path(file)) for file in (base, config) if file is not None]
    chosen: Layer = {}
    for layer in [*layers, flatten(overrides or {})]:
        if layer.get("mission.horizons") is not None:
            layer.setdefault("mission.budget", None)
        chosen = overlay(chosen, layer)
    scene = chosen.get("mission.scene")
    if isinstance(scene, Path) or (isinstance(scene, str) and Path(scene).suffix):
        chosen["mission.scene"] = str(Path(scene).absolute())
    if (earlier := chosen.get("mission.from_run")) and isinstance(earlier, str | Path):
        chosen["mission.from_run"] = os.path.abspath(os.path.expanduser(earlier))

    # An earlier run lists every setting of its day. Those added since stay off, as they were then.
    listed = base is not None and "surfels.method" in layers[0]
    values: Layer = {}
    for name in _profile_names(chosen, real and not listed):
        for profiles in ALL_PROFILES:
            values |= flatten(profiles.get(name, {}))
    settings = _validate(values | chosen)
    if values.get(_STEREO_NOISE) and settings.tracking.depth_noise != values[_STEREO_NOISE]:
        return _validate(values | {_STEREO_NOISE: settings.tracking.depth_noise} | chosen)
    return settings


def overlay(under: Layer, over: Layer) -> Layer:
    """The later layer wins, but keep-out boxes add up, so that none is lost. `[]` drops them."""
    both = under | over
    if under.get(KEEP_OUT) and over.get(KEEP_OUT):
        given = (flatten({KEEP_OUT: layer[KEEP_OUT]}) for layer in (under, over))
        old, new = (_validate(each).mission.keep_out for each in given)
        both[KEEP_OUT] = tuple(dict.fromkeys(old + new))
    return both


def parse_assignments(assignments: list[str]) -> Layer:
    """The layer that `--set KEY=VALUE` flags give. Values are written as in YAML."""
    layer: Layer = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {_brief.repr(assignment)}")
        layer = overlay(layer, flatten({key.strip(): _parse_yaml(text, f"--set {key}")}))
    return layer


def to_yaml(settings: Settings) -> str:
    """Every setting, as text that `load_settings` reads back to the same."""
    return yaml.safe_dump(settings.model_dump(mode="json"), sort_keys=False, allow_unicode=True)


def flatten(values: Mapping[Any, Any], prefix: str = "") -> Layer:
    """Nested or dotted names as a layer. An unknown name is bad input."""
    layer: Layer = {}
    for name, value in values.items():
        key = f"{prefix}{name}"
        if key in _GROUPS and isinstance(value, Mapping | None):
            layer |= flatten(value or {}, f"{key}.")
        else:
            key = _full_name(key)
            layer[key] = _as_typed(key, value)
    return layer


def _full_name(key: str) -> str:
    """A setting's dotted name. The mission's settings need no group."""
    for name in (key, f"mission.{key}", f"{key}.name"):
        if name in FIELDS:
            return name
    alike = [name for name in FIELDS if name.endswith(f".{key}") or name.startswith(f"{key}.")]
    alike = alike or difflib.get_close_matches(key[:80], FIELDS)
    hint = f"did you mean {' or '.join(alike[:3])}?" if alike else "docs/settings.md lists them."
    raise InputError(f"unknown setting {_brief.repr(key)}: {hint}")


def _as_typed(key: str, value: Any) -> Any:
    """Take `1,2,3` and `1 2 3` for a list, but not `yes` for the number 1."""
    kinds = (FIELDS[key].annotation, *get_args(FIELDS[key].annotation))
    if isinstance(value, bool) and bool not in kinds:
        raise InputError(f"setting {key} is {value}, but it is not a switch")
    if isinstance(value, str) and any(get_origin(kind) is tuple for kind in kinds):
        return value.strip("[]() ").replace(",", " ").split()
    return value


def _profile_names(chosen: Layer, real: bool) -> list[str]:
    field = not real and chosen.get("sim.sensor") == "field"
    # A robot's profile knows the scale of its work, so it overrules that of real sensors.
    robot = str(chosen.get("mission.robot"))
    names = ["real", robot, f"real-{robot}"] if real or field else [robot]
    names += ["field", f"field-{robot}"] * field
    if chosen.get("planner.name") == "calibration":
        names += ["calibration"]
    if chosen.get("mission.preset") == "paper":
        names += ["paper", *["paper-one-view"] * (str(chosen.get("planner.name")) in ONE_VIEW)]
    return names


def nested(values: Layer) -> dict[str, Any]:
    """A layer by groups, as a settings file has it."""
    whole: dict[str, Any] = {}
    for key, value in values.items():
        *groups, name = key.split(".")
        place = whole
        for group in groups:
            place = place.setdefault(group, {})
        place[name] = value
    return whole


def _validate(values: Layer) -> Settings:
    try:
        return Settings.model_validate(nested(values))
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(part for part in first["loc"] if isinstance(part, str))
        given = f" is {_brief.repr(values[key])}" if key in values else ""
        cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        cause = "has too few values" if first["type"] == "missing" else cause
        raise InputError(f"setting {key}{given}: {cause}") from error


def read_layer(path: Path) -> Layer:
    """The settings that a YAML file gives."""
    values = read_yaml(path)
    try:
        return flatten(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_yaml(path: Path) -> Mapping[Any, Any]:
    """The names and values in a YAML file of settings, however an editor saved it."""
    if path.is_file() and path.stat().st_size > _MAX_FILE_BYTES:
        raise InputError(f"{path} is over {_MAX_FILE_BYTES:,} bytes: too large for settings")
    text = read_text(path, legacy=True).replace("\N{NO-BREAK SPACE}", " ")
    indent = min(map(len, re.findall(r"^ +(?=\w)", text, re.MULTILINE)), default=2)
    lines = text.expandtabs(indent).split("\n")
    if any(lines[1:]) and lines[0][:1].isalnum() and not {":", "="} & set(lines[0]):
        lines[0] = ""  # a title
    values = _parse_yaml("\n".join(lines), str(path))
    if "\N{REPLACEMENT CHARACTER}" in str(values):  # In a comment, another encoding does no harm.
        raise InputError(f"{path} is not UTF-8 or UTF-16; save it as UTF-8")
    if not isinstance(values, Mapping | None):
        raise InputError(f"{path} must hold settings as `name: value`, not {_brief.repr(values)}")
    return values or {}


class _Loader(yaml.SafeLoader):
    """Refuses aliases, which can expand without bound, and keys that are given twice."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise ValueError("aliases are not supported")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise ValueError(f"line {key.start_mark.line + 1} gives {key.value} a second time")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _parse_yaml(text: str, source: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line} is not valid YAML: {error.problem}") from error
    except (yaml.YAMLError, ValueError, TypeError, LookupError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {error}") from error
