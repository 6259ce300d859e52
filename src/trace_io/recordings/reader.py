"""Opening a recording of any layout, and streaming its frames."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.camera import Camera, Frame
from trace_core.errors import InputError
from trace_core.settings import CameraSettings
from trace_io.lens import Lens
from trace_io.origin import shift
from trace_io.recordings.bags import bag, bag_folder
from trace_io.recordings.folder import Folder
from trace_io.recordings.nerfstudio import nerfstudio
from trace_io.recordings.numbered import replica, scannet, seven_scenes
from trace_io.recordings.plain import plain
from trace_io.recordings.settings import RecordingSettings
from trace_io.recordings.source import Calibration, LazyFrame, Source, no_poses
from trace_io.recordings.tum import tum
from trace_io.reprojection import reproject
from trace_io.stamps import OPTICAL_IN
from trace_io.text import valid_pose_rows

_LAYOUTS = (nerfstudio, tum, seven_scenes, scannet, replica, bag_folder, plain)
_NO_POSE, _NO_IMAGE = "frames with no valid pose", "frames with an unusable image"

_lens = lru_cache(maxsize=4)(Lens)


class Recording:
    """RGB-D frames from a folder or a bag, read one at a time and as often as needed."""

    def __init__(self, source: Source, settings: RecordingSettings, sensor: CameraSettings) -> None:
        self.layout = source.layout
        #: Otherwise every pose is the identity.
        self.posed = source.posed and not settings.ignore_poses
        self.ceiling: float | None = None  #: metres: depth from here on is no measurement
        self.origin = np.zeros(3)  #: poses are relative to this point of the recording's world
        self._source, self._settings, self._sensor = source, settings, sensor
        self._skipped: dict[int, tuple[str, str]] = {}
        self._mounting = OPTICAL_IN[settings.pose_axes]
        if settings.mounting:
            if not valid_pose_rows(np.array(settings.mounting)):
                raise InputError("recording.mounting must be x, y, z and a unit quaternion")
            self._mounting = poses.from_tum(np.array(settings.mounting)) @ self._mounting

    def poses(self) -> dict[int, Array]:
        """The valid (4, 4) poses by frame index. It takes a pass, but decodes no image."""
        found = {}
        for index, lazy in enumerate(self._source.lazy_frames()):
            try:
                found[index] = self._poses(lazy)[0]
            except InputError as error:
                self._skipped[index] = _NO_POSE, str(error)
        return found

    def frames(self, wanted: Callable[[int], bool] | None = None) -> Iterator[tuple[int, Frame]]:
        """The usable frames with their indices; all, or those whose index is `wanted`.

        Images are undistorted and poses optical. Depth is as measured, also beyond the camera's
        range. A bad frame is skipped, and keeps its index.
        """
        for index, lazy in enumerate(self._source.lazy_frames()):
            if (wanted is None or wanted(index)) and (frame := self._decode(index, lazy)):
                yield index, frame

    def fingerprint(self) -> str:
        """A SHA-256 of some images: the first eight, then four each time the index doubles."""
        digest = hashlib.sha256()
        for index, lazy in enumerate(self._source.lazy_frames()):
            if index % 2 ** max(index.bit_length() - 3, 0) == 0:
                with suppress(InputError):
                    digest.update(b"".join(image.tobytes() for image in lazy.images()))
        return digest.hexdigest()

    def losses(self) -> dict[str, int]:
        """How much of what has been read could not be used, by description."""
        skipped = Counter(kind for kind, _ in self._skipped.values())
        return dict(self._source.losses + skipped)

    def describe_losses(self) -> str:
        """The same in words, with the first cause of each kind; empty if nothing was lost."""
        first = {kind: cause for _, (kind, cause) in sorted(self._skipped.items(), reverse=True)}
        return "; ".join(
            f"{kind}: {count}" + (f" (first: {first[kind]})" if kind in first else "")
            for kind, count in self.losses().items()
        )

    def _decode(self, index: int, lazy: LazyFrame) -> Frame | None:
        intrinsics = self._settings.intrinsics or lazy.calibration.intrinsics
        if intrinsics is None:
            raise InputError(
                f"this {self.layout} recording gives no intrinsics: add --intrinsics FX,FY,CX,CY"
            )
        kind = _NO_POSE
        try:
            pose, depth_pose = self._poses(lazy)
            kind = _NO_IMAGE
            color, depth = lazy.images()
            depth = depth * (depth < self.ceiling) if self.ceiling else depth
            lens = self._lens(intrinsics, lazy.calibration, depth)
            color = lens.undistort_color(_fit(color, lens.camera, cv2.INTER_AREA))
            depth = lens.undistort_depth(_fit(depth, lens.camera, cv2.INTER_NEAREST_EXACT))
        except InputError as error:
            self._skipped[index] = kind, str(error)
            return None
        motion = poses.invert(pose) @ depth_pose
        if np.abs(motion - np.eye(4)).max() > 0.5 / lens.camera.fx:
            depth = reproject(depth, lens.camera, lens.camera, motion)
        return Frame(color, depth, pose, lens.camera, lazy.time)

    def _poses(self, lazy: LazyFrame) -> tuple[Array, ...]:
        return tuple(map(self._optical, lazy.poses())) if self.posed else no_poses()

    def _optical(self, given: Array) -> Array:
        pose = poses.invert(given) if self._settings.invert_poses else given
        return shift(-self.origin) @ pose @ self._mounting

    def _lens(self, intrinsics: tuple[float, ...], given: Calibration, depth: Array) -> Lens:
        settings = self._settings
        size = None if settings.intrinsics else given.size
        width, height = size or depth.shape[::-1]
        fx, fy, cx, cy = intrinsics
        camera = Camera(width, height, fx, fy, cx, cy, self._sensor.near, self._sensor.far)
        if not (0 < cx < width and 0 < cy < height and 0.1 < min(fx, fy) / width < 100):
            raise InputError(f"intrinsics {intrinsics} do not fit a {width}x{height} image")
        distortion = given.distortion if settings.distortion is None else settings.distortion
        return _lens(camera, distortion, given.model)


def open_recording(path: Path, settings: RecordingSettings, sensor: CameraSettings) -> Recording:
    """Detect the layout at `path`. `sensor` gives the range of the frames' camera."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_file() and path.suffix.lower() not in (".json", ".txt", ".yaml"):
        return Recording(bag([path], settings), settings, sensor)
    folder = Folder(path if path.is_dir() else path.parent)
    inner = [entry for entry in folder.entries.values() if entry.is_dir()]
    source = _detect(folder, settings)
    if source is None and len(inner) == 1:
        source = _detect(Folder(inner[0]), settings)
    if source is None:
        choice = f" It holds the folders {', '.join(p.name for p in inner[:12])}." if inner else ""
        raise InputError(
            f"{folder.path} is not a recording with colour and depth in a known layout: TUM, "
            f"7-Scenes or 3DMatch, ScanNet, Replica, nerfstudio, a ROS bag, or numbered images in "
            f"color/ and depth/.{choice}"
        )
    return Recording(source, settings, sensor)


def _detect(folder: Folder, settings: RecordingSettings) -> Source | None:
    return next((source for layout in _LAYOUTS if (source := layout(folder, settings))), None)


def _fit(image: Array, camera: Camera, interpolation: int) -> Array:
    """The image at the camera's size, if it can be the same view."""
    height, width = image.shape[:2]
    if (width, height) == (camera.width, camera.height):
        return image
    if abs(width * camera.height / (height * camera.width) - 1) > 0.02:
        raise InputError(
            f"a {width}x{height} image cannot show the same view as the {camera.width}x"
            f"{camera.height} camera: colour and depth must be aligned"
        )
    return cv2.resize(image, (camera.width, camera.height), interpolation=interpolation)
