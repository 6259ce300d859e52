"""Layouts whose files carry a frame number: 7-Scenes and 3DMatch, ScanNet exports, Replica."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_io.recordings.folder import IMAGE, Folder, read_images, read_json
from trace_io.recordings.settings import RecordingSettings
from trace_io.recordings.source import Calibration, LazyFrame, Source, no_poses, rigid
from trace_io.text import read_matrix, read_table

#: These layouts have no stamps, so a frame's time is its number over this rate.
FRAMES_PER_SECOND = 30
_REPLICA_DEPTH_SCALE = 6553.5


def seven_scenes(folder: Folder, settings: RecordingSettings) -> Source | None:
    colors, depths = (folder.numbered(rf"frame-#\.{kind}{IMAGE}") for kind in ("color", "depth"))
    if not (colors and depths):
        return None
    pose = _pose_files(folder.numbered(r"frame-#\.pose\.txt"))
    calibration = matrix_file(folder.here_or_above("camera-intrinsics.txt"), settings)
    return _source("7-Scenes", colors, depths, pose, calibration, settings.depth_scale)


def scannet(folder: Folder, settings: RecordingSettings) -> Source | None:
    colors, depths = (folder.child(kind).numbered(f"#{IMAGE}") for kind in ("color", "depth"))
    pose = _pose_files(folder.child("pose").numbered(r"#\.txt"))
    home = folder.child("intrinsic") if "intrinsic" in folder else folder
    path = home.here_or_above("intrinsic_depth.txt")
    if not (colors and depths and (pose or path)):
        return None
    calibration = matrix_file(path, settings)
    return _source("ScanNet", colors, depths, pose, calibration, settings.depth_scale)


def replica(folder: Folder, settings: RecordingSettings) -> Source | None:
    results = folder.child("results")
    colors, depths = (results.numbered(f"{kind}#{IMAGE}") for kind in ("frame", "depth"))
    if not (colors and depths):
        return None
    path = folder / "traj.txt"
    pose = _pose_lines(path) if "traj.txt" in folder and not settings.ignore_poses else None
    calibration, scale = _replica_camera(folder.here_or_above("cam_params.json"))
    return _source("Replica", colors, depths, pose, calibration, settings.depth_scale or scale)


def _source(
    layout: str,
    colors: dict[int, Path],
    depths: dict[int, Path],
    pose: Callable[[int], Array] | None,
    calibration: Calibration,
    depth_scale: float | None,
) -> Source:
    def images(number: int) -> tuple[Array, Array]:
        if number not in colors or number not in depths:
            raise InputError(f"{colors.get(number) or depths[number]} has no partner")
        return read_images(colors[number], depths[number], depth_scale)

    def both_poses(number: int) -> tuple[Array, Array]:
        return (pose(number),) * 2 if pose else no_poses()

    numbers = sorted({*colors, *depths})
    return Source(
        layout,
        lambda: (
            LazyFrame(
                n / FRAMES_PER_SECOND, partial(both_poses, n), partial(images, n), calibration
            )
            for n in numbers
        ),
        posed=pose is not None,
    )


def _pose_files(files: dict[int, Path]) -> Callable[[int], Array] | None:
    def pose(number: int) -> Array:
        if number not in files:
            raise InputError(f"frame {number} has no pose file")
        return rigid(read_matrix(files[number], (12, 16)), str(files[number]))

    return pose if files else None


def _pose_lines(path: Path) -> Callable[[int], Array]:
    table, _ = read_table(path, (12, 16), lenient=True)

    def pose(number: int) -> Array:
        if number >= len(table):
            raise InputError(f"{path} has no line for frame {number}")
        return rigid(table[number], f"{path}, frame {number}")

    return pose


def matrix_file(path: Path | None, settings: RecordingSettings) -> Calibration:
    """The intrinsics in a file that holds a 3 x 3 or 4 x 4 camera matrix."""
    if path is None or settings.intrinsics:
        return Calibration()
    numbers = read_matrix(path, (9, 16))
    k = numbers.reshape(-1, 3 if len(numbers) == 9 else 4).tolist()
    if k[2][:3] != [0, 0, 1]:
        raise InputError(f"{path}: expected the rows FX 0 CX, 0 FY CY and 0 0 1")
    return Calibration((k[0][0], k[1][1], k[0][2], k[1][2]))


def _replica_camera(path: Path | None) -> tuple[Calibration, float]:
    if path is None:
        return Calibration(), _REPLICA_DEPTH_SCALE
    content = read_json(path)
    try:
        camera = content["camera"]
        intrinsics = tuple(float(camera[key]) for key in ("fx", "fy", "cx", "cy"))
        size = int(camera["w"]), int(camera["h"])
        return Calibration(intrinsics, size), float(camera.get("scale", _REPLICA_DEPTH_SCALE))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f'{path}: "camera" must hold the numbers w, h, fx, fy, cx, cy') from error
