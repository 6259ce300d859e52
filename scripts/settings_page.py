"""Writes docs/settings.md from the settings model: python scripts/settings_page.py"""

import json
from itertools import groupby
from pathlib import Path
from typing import Literal, get_args, get_origin

from trace_mission.config import FIELDS, flatten
from trace_mission.settings import ALL_PROFILES, Settings

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"

_INTRODUCTION = """\
# Settings

<!-- Written by scripts/settings_page.py from the settings model. -->

The command line, YAML files, ROS parameters and the Python API share these settings. Units are
metres, radians and seconds unless a name says otherwise. Unknown names, values out of range, NaN
and infinity are refused.

```sh
trace-recon run room --out runs/slow --set free.speed=0.5 --set camera.far=4
trace-recon run --out runs/again --config runs/slow/config.yaml
```

A file holds any of them, by group:

```yaml
mission:
  budget: 120
free:
  speed: 0.5
```

Later layers win:

1. the defaults below
2. the robot's profile (`go2`, `fr3`)
3. `real`, for recordings and hardware
4. `paper`, under `--preset paper`; then `paper-one-view` if the planner takes one view per horizon
5. the run's own `config.yaml`, for `--resume`, `render` and `eval`
6. `--config FILE`
7. flags, then `--set`

A layer that gives `mission.horizons` without `mission.budget` lifts the budget. A run's
`config.yaml` holds every setting, so with it as `--config`, another `--robot` or `--preset` brings
none of its profile.
"""
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def _code(value):
    text = f"{value:.6g}" if isinstance(value, float) else json.dumps(value).strip('"')
    return f"`{text}`"


def _allowed(field):
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [_code(c) for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
    bounds = [
        f"{sign} {getattr(limit, name):g}"
        for limit in field.metadata
        for name, sign in _BOUNDS.items()
        if hasattr(limit, name)
    ]
    return ", ".join(choices + bounds)


def _row(key, default):
    changes = [
        f"{name}: {_code(values[key])}"
        for profiles in ALL_PROFILES
        for name, profile in profiles.items()
        if key in (values := flatten(profile)) and values[key] != default
    ]
    field = FIELDS[key]
    cells = f"`{key.rpartition('.')[2]}`", _code(default), ", ".join(changes), _allowed(field)
    return (
        "| " + " | ".join(cell.replace("|", r"\|") for cell in (*cells, field.description)) + " |"
    )


def page():
    defaults = flatten(Settings().model_dump(mode="json"))
    lines = [_INTRODUCTION]
    groups = list(dict.fromkeys(key.rpartition(".")[0] for key in FIELDS))
    in_order = sorted(FIELDS, key=lambda key: groups.index(key.rpartition(".")[0]))
    for group, keys in groupby(in_order, lambda key: key.rpartition(".")[0]):
        lines += [
            f"## {group}\n",
            "| Name | Default | Profiles | Allowed | Meaning |",
            "|---" * 5 + "|",
        ]
        lines += [*(_row(key, defaults[key]) for key in keys), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
