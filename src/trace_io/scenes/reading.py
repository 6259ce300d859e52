"""Reading any scene file, with the checks that every format needs."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from trace_core.errors import InputError
from trace_io.scenes.common import check_count
from trace_io.scenes.gltf import read_gltf
from trace_io.scenes.model import Part
from trace_io.scenes.obj import read_obj
from trace_io.scenes.ply import read_ply

_READERS = {".ply": read_ply, ".obj": read_obj, ".glb": read_gltf, ".gltf": read_gltf}


def default_up(path: Path) -> str:
    return "y" if _READERS.get(path.suffix.lower()) is read_gltf else "z"


def read_parts(path: Path) -> list[Part]:
    """A mesh file's triangles: at least one, all finite, in the file's coordinates."""
    if not os.path.exists(path):
        raise InputError(f"scene {path} does not exist; the built-in ones are room, flat, tabletop")
    reader = _READERS.get(path.suffix.lower())
    if reader is None or not path.is_file():
        raise InputError(f"{path} is not a mesh file; scenes are {', '.join(_READERS)} files")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    try:
        with np.errstate(all="ignore"):
            parts = [_checked(path, part) for part in reader(path) if len(part.triangles)]
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    except Exception as error:  # the parsing libraries raise errors of every kind
        raise InputError(f"{path} is truncated or malformed: {str(error)[:200]}") from error
    if not parts:
        raise InputError(f"{path} is empty: it has no faces")
    check_count(path, sum(len(part.triangles) for part in parts), "triangles")
    return parts


def _checked(path: Path, part: Part) -> Part:
    """The part without the vertices that no triangle uses."""
    used = np.zeros(len(part.vertices), bool)
    used[part.triangles] = True
    part = replace(
        part,
        vertices=np.asarray(part.vertices[used], np.float64),
        triangles=(np.cumsum(used) - 1)[part.triangles],
        tint=part.tint[used] if part.tint.ndim > 1 else part.tint,
        uv=None if part.uv is None else np.nan_to_num(part.uv[used]).clip(-1e6, 1e6),
    )
    for what, values in (("vertices", part.vertices), ("colours", part.tint)):
        if not np.isfinite(values).all():
            raise InputError(f"{path} has {what} that are NaN or infinite")
    return part
