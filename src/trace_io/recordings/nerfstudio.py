"""nerfstudio's layout, read and written: transforms.json beside colour and depth images."""

import json
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from trace_core.arrays import Array
from trace_core.camera import Frame
from trace_core.errors import InputError
from trace_io.files import atomic
from trace_io.recordings.folder import Folder, read_images, read_json
from trace_io.recordings.settings import RecordingSettings
from trace_io.recordings.source import Calibration, LazyFrame, Source, rigid
from trace_io.stamps import OPTICAL_IN

_INDEX = "transforms.json"
_INTRINSICS = ("fl_x", "fl_y", "cx", "cy")
#: camera_model: the same model's name in ROS, and its coefficients in OpenCV's order.
_MODELS = {
    "PINHOLE": ("plumb_bob", ()),
    "SIMPLE_PINHOLE": ("plumb_bob", ()),
    "OPENCV": ("plumb_bob", ("k1", "k2", "p1", "p2", "k3")),
    "OPENCV_FISHEYE": ("equidistant", ("k1", "k2", "k3", "k4")),
}
_MALFORMED = (KeyError, TypeError, ValueError, OverflowError)


def nerfstudio(folder: Folder, settings: RecordingSettings) -> Source | None:
    if _INDEX not in folder:
        return None
    path = folder / _INDEX
    content = read_json(path)
    frames = content.get("frames") if isinstance(content, dict) else None
    if not (isinstance(frames, list) and all(isinstance(frame, dict) for frame in frames)):
        raise InputError(f'{path} has no list of "frames"')
    lazy_frames = []
    for number, frame in enumerate(frames):
        entry, origin = content | frame, f"{path}, frame {number}"
        names = [entry.get(key) for key in ("file_path", "depth_file_path")]
        if not all(isinstance(name, str) and name.isprintable() for name in names):
            raise InputError(f"{origin}: mapping needs a file_path and a depth_file_path")
        color, depth = (folder / name for name in names)
        images = partial(read_images, color, depth, settings.depth_scale or 1000.0)
        poses = partial(_poses, entry.get("transform_matrix"), origin)
        lazy_frames.append(LazyFrame(float(number), poses, images, _calibration(entry, origin)))
    posed = any("transform_matrix" in frame for frame in frames)
    return Source("nerfstudio", lambda: lazy_frames, posed=posed)


def write_nerfstudio(frames: Iterable[Frame], out: Path, points: str | None = None) -> int:
    """Write frames into the folder `out` and count them. `points` names a PLY file in it."""
    entries = []
    for number, frame in enumerate(frames):
        assert frame.color is not None
        millimetres = np.where(frame.depth < 65.5, np.rint(frame.depth * 1000), 0)
        names = f"images/{number:06}.png", f"depth/{number:06}.png"
        for name, pixels in zip(names, (frame.color, millimetres.astype(np.uint16)), strict=True):
            with atomic(out / name) as partial_file:
                partial_file.parent.mkdir(exist_ok=True)
                Image.fromarray(pixels).save(partial_file, compress_level=1)
        camera = frame.camera
        intrinsics = camera.fx, camera.fy, camera.cx, camera.cy
        entries.append(
            {
                "file_path": names[0],
                "depth_file_path": names[1],
                "transform_matrix": (frame.pose @ OPTICAL_IN["opengl"]).tolist(),
                **dict(zip(_INTRINSICS, intrinsics, strict=True)),
                "w": camera.width,
                "h": camera.height,
            }
        )
    content: dict[str, Any] = {"camera_model": "OPENCV"}
    for key in (*_INTRINSICS, "w", "h"):
        if len({entry[key] for entry in entries}) == 1:
            content[key] = [entry.pop(key) for entry in entries][-1]
    if points:
        content["ply_file_path"] = points
    with atomic(out / _INDEX) as partial_file:
        partial_file.write_text(json.dumps(content | {"frames": entries}, indent=1), "utf-8")
    return len(entries)


def _poses(matrix: Any, origin: str) -> tuple[Array, Array]:
    try:
        numbers = np.array(matrix, np.float64)
    except _MALFORMED:
        numbers = np.empty(0)
    if numbers.shape not in ((3, 4), (4, 4)):
        raise InputError(f"{origin}: transform_matrix is not a 4x4 matrix")
    pose = rigid(numbers, origin) @ OPTICAL_IN["opengl"]
    return pose, pose


def _calibration(entry: dict[str, Any], origin: str) -> Calibration:
    name = str(entry.get("camera_model", "OPENCV"))
    if name not in _MODELS:
        raise InputError(f"{origin}: camera_model {name!r} is not one of {', '.join(_MODELS)}")
    model, coefficients = _MODELS[name]
    try:
        known = all(key in entry for key in _INTRINSICS)
        intrinsics = tuple(float(entry[key]) for key in _INTRINSICS) if known else None
        size = (int(entry["w"]), int(entry["h"])) if "w" in entry else None
        return Calibration(
            intrinsics, size, tuple(float(entry.get(k, 0)) for k in coefficients), model
        )
    except _MALFORMED as error:
        raise InputError(f"{origin}: the intrinsics, w and h must be numbers") from error
