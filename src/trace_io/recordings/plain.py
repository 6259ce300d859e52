"""Colour and depth images without poses, as a camera's own tools or a short script save them."""

import logging
import re
from functools import partial
from pathlib import Path

from trace_core.errors import InputError
from trace_io.recordings.folder import IMAGE, Folder, read_images, read_json
from trace_io.recordings.numbered import FRAMES_PER_SECOND, matrix_file
from trace_io.recordings.settings import RecordingSettings
from trace_io.recordings.source import UNPAIRED, Calibration, LazyFrame, Source, no_poses
from trace_io.stamps import StampSynchroniser

_log = logging.getLogger(__name__)

_COLOR = "color", "colour", "rgb", "images", "image"
_DEPTH = "aligned_depth_to_color", "aligned_depth", "depth", "depths"
_CAMERA = re.compile(r"(?:(?:camera[-_])?intrinsics?|camera|(?:cam_)?k)\.(?:json|txt)")
_POSES = re.compile(r".*(?:pose|traj|odom).*")
#: Numbers from this on are times since 1970, in seconds or in thousandths of the unit before.
_EPOCH = 1e8


def plain(folder: Folder, settings: RecordingSettings) -> Source | None:
    colors, depths = _images(folder, _COLOR, _DEPTH), _images(folder, _DEPTH, ())
    if not (colors and depths):
        return None
    named = [path for name, path in folder.entries.items() if _CAMERA.fullmatch(name)]
    path = min(named, key=lambda each: each.suffix.lower(), default=None)
    if path and path.suffix.lower() == ".json":
        calibration, scale = _json_camera(path, settings)
    else:
        calibration, scale = matrix_file(path, settings), None
    entries = folder.entries | folder.child("scene").entries
    unread = [path.name for name, path in entries.items() if _POSES.fullmatch(name)]
    if unread and not settings.ignore_poses:
        _log.warning(
            "%s is not read, so the poses are estimated. To have poses read, save the recording "
            "in the TUM, 7-Scenes, ScanNet, Replica or nerfstudio layout.",
            unread[0],
        )

    numbers = sorted(
        [(n, 0, p) for n, p in colors.items()] + [(n, 1, p) for n, p in depths.items()]
    )
    first, rate = numbers[0][0], 1.0
    stamped = first >= _EPOCH or any(number % 1 for number, _, _ in numbers)
    while first / rate >= 100 * _EPOCH:
        rate *= 1000
    rate = rate if stamped else FRAMES_PER_SECOND
    synchroniser = StampSynchroniser(settings.pair_tolerance if stamped else 0.1 / rate)
    pairs = [pair for n, k, p in numbers for pair in synchroniser.add(k, n / rate, (n / rate, p))]
    read = partial(read_images, depth_scale=settings.depth_scale or scale)
    lazy_frames = [
        LazyFrame(time, no_poses, partial(read, color, depth), calibration)
        for (time, color), (_, depth) in pairs + synchroniser.flush()
    ]
    source = Source("plain", lambda: lazy_frames, posed=False)
    source.losses[UNPAIRED] = synchroniser.unpaired[0]
    return source


def _images(folder: Folder, words: tuple[str, ...], others: tuple[str, ...]) -> dict[float, Path]:
    """By the last number in their names: those in a folder of that word, or with it in the name."""
    inner = next((folder.child(word) for word in words if folder.child(word).entries), None)
    found: dict[float, Path] = {}
    for name, path in (inner or folder).entries.items():
        fits = any(word in name for word in words) and not any(word in name for word in others)
        match = re.fullmatch(rf".*?([0-9]{{1,20}}(?:\.[0-9]+)?)[^0-9]*{IMAGE}", name)
        if match and (inner or fits) and found.setdefault(float(match[1]), path) != path:
            raise InputError(f"{found[float(match[1])]} and {path.name} have the same number")
    return found


def _json_camera(path: Path, settings: RecordingSettings) -> tuple[Calibration, float | None]:
    """Open3D's camera file, or the fields of librealsense's intrinsics; and depth units a metre."""
    content = read_json(path)
    try:
        scale = float(content.get("depth_scale", 1000))
        if not 0 < scale < 1e9:
            raise ValueError(scale)
        scale = 1 / scale if scale < 1 else scale  # librealsense gives metres per unit
        if settings.intrinsics:
            return Calibration(), scale
        if "intrinsic_matrix" in content:  # by columns
            values = [content["intrinsic_matrix"][place] for place in (0, 4, 6, 7)]
        else:
            values = [content["fx"], content["fy"]]
            values += [content.get(f"pp{axis}", content.get(f"c{axis}")) for axis in "xy"]
        size = (int(content["width"]), int(content["height"])) if "width" in content else None
        return Calibration(tuple(map(float, values)), size), scale
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} must hold the numbers fx, fy, cx and cy (or ppx and ppy), or Open3D's "
            "intrinsic_matrix; a depth_scale must be above zero"
        ) from error
