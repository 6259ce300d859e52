"""What a SCENE argument stands for: a built-in layout or a file, turned so that z is up."""

import hashlib
import logging
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.grid import Box
from trace_io.scenes.model import Part
from trace_sim_bridge.layouts import furniture, homes
from trace_sim_bridge.layouts.shapes import bake

BUILT_IN = ("room", "flat", "building", "ramp", "tabletop")

_TO_USER = {"z": np.eye(3), "y": np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])}
#: A file that lies farther than this from its origin is moved there, since rays are float32.
_FAR_AWAY = 200.0
#: Metres. A scene no taller than this may well be upright, however narrow.
_ROOM_HEIGHT = 3.0

_log = logging.getLogger(__name__)


class SceneSource(NamedTuple):
    parts: list[Part]
    to_user: Array  #: (4, 4) from the parts' coordinates to the user's
    path: Path | None = None  #: None for a built-in scene
    rooms: tuple[Box, ...] = ()
    start_area: Box | None = None


def built_in_name(scene: str) -> str | None:
    name = scene.partition(":")[0]
    return name if name in BUILT_IN else None


def load(scene: str, up: str | None) -> SceneSource:
    if up not in (None, *_TO_USER):
        raise InputError(f"--up must be y or z, not {up!r}")
    if name := built_in_name(scene):
        seed = re.fullmatch(rf"{name}(?::([0-9]{{1,18}}))?(:moved)?", scene)
        if not seed:
            raise InputError(f"scene {scene!r}: the seed in {name}:SEED must be a whole number")
        if seed[2] and name == "tabletop":
            raise InputError(
                "tabletop has no furniture to move: give tabletop:SEED for another object"
            )
        if up == "y":
            raise InputError(f"the built-in scene {name} has z up; leave out --up")
        return _generate(name, int(seed[1] or 0), bool(seed[2]))
    return _read(Path(scene).expanduser(), up)


def fingerprint(scene: str) -> str | None:
    """A SHA-256 of a scene file's geometry, colours and textures; None for a built-in scene."""
    if built_in_name(scene):
        return None
    digest = hashlib.sha256()
    for part in _parts(Path(scene).expanduser()):
        texture = (part.texture.image, part.texture.wrap) if part.texture else ()
        for values in (part.vertices, part.triangles, part.tint, part.uv, *texture):
            if values is not None:
                digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


@lru_cache(maxsize=2)
def _generate(name: str, seed: int, moved: bool) -> SceneSource:
    rng = np.random.default_rng(seed)
    if name == "tabletop":
        return SceneSource(bake(furniture.keepsake(rng), scale=0.06), np.eye(4))
    mover = np.random.default_rng([seed, 1]) if moved else None
    home: homes.Home = getattr(homes, name)(rng, mover)
    return SceneSource(home.parts, np.eye(4), None, home.rooms, home.start_area)


def _parts(path: Path) -> list[Part]:
    if not os.path.exists(path):
        raise InputError(
            f"scene {path} does not exist; the built-in ones are {', '.join(BUILT_IN)}"
        )
    # trimesh takes a second to import, which a built-in scene need not pay.
    from trace_io.scenes.reading import read_parts

    return read_parts(path)


def _read(path: Path, up: str | None) -> SceneSource:
    from trace_io.scenes.reading import default_up

    parts = _parts(path)
    if up is None:
        up = default_up(path)
        _hint_if_on_its_side(path, parts, up)
    first = parts[0].vertices[0]
    origin = np.round(first) * (np.abs(first).max() > _FAR_AWAY)
    to_user = poses.compose(_TO_USER[up], origin)
    return SceneSource([part.moved(poses.invert(to_user)) for part in parts], to_user, path)


def _hint_if_on_its_side(path: Path, parts: list[Part], up: str) -> None:
    """Buildings are lower than they are wide."""
    corners = [end(part.vertices, axis=0) for part in parts for end in (np.min, np.max)]
    sides = dict(zip("xyz", np.ptp(corners, axis=0), strict=True))
    other = "y" if up == "z" else "z"
    lower = 0 < sides[other] < min(0.9 * sides[up], sides["x"])
    if lower and _ROOM_HEIGHT < sides[up] < _FAR_AWAY:
        _log.warning(
            f"{path} seems to lie on its side: it is {sides[up]:.1f} m high with {up} up, and"
            f" {sides[other]:.1f} m with {other} up. If so, give --up {other}; if not, --up {up}"
        )
