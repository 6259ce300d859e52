"""The images that the surfel map trains on, in memory or on disk, and capped in number."""

from __future__ import annotations

from dataclasses import astuple, dataclass, field
from functools import cached_property

import cv2
import numpy as np
from scipy.spatial import KDTree

from trace_core.arrays import Array, State, nest
from trace_core.camera import Camera, Frame
from trace_core.errors import InputError
from trace_io.shelf import Shelved
from trace_mapping.bounds import grown, in_world
from trace_mapping.keyframe_codec import Images, decode, encode
from trace_mapping.raster import layout as at

_DEPTH_LEVELS = 65535
_FIRST_ERROR = 10.0
_NOWHERE = np.zeros((0, 0), np.uint8)
_DEPTH_STEPS = 512  # at least, that rounding leaves of the median depth
_BEHIND = 0.15  # metres behind measured depth, up to which surfels may show


def tile_shape(camera: Camera) -> tuple[int, int]:
    """Rows and columns of the tiles that cover an image."""
    return -(-camera.height // at.TILE), -(-camera.width // at.TILE)


def padded_shape(camera: Camera) -> tuple[int, int]:
    """Height and width of a plane: whole tiles and a border."""
    rows, columns = tile_shape(camera)
    return rows * at.TILE + 2 * at.BORDER_Y, columns * at.TILE + 2 * at.BORDER_X


def inner(planes: Array, camera: Camera) -> Array:
    """The image itself, as a view of padded (..., H, W) planes."""
    return planes[..., at.BORDER_Y :, at.BORDER_X :][..., : camera.height, : camera.width]


def view_box(camera: Camera, pose: Array, depth: Array) -> Array:
    """(2, 3) corners of a box in the world around what a frame with (H, W) depth may show."""
    return np.asarray(in_world(_extent(camera, depth)[None], pose[None])[0])


def _extent(camera: Camera, depth: Array) -> Array:
    """`view_box` in the camera's frame. A pixel without depth may show anything within range."""
    step = max(min(depth.shape) // 64, 1)
    some = np.where(depth[::step, ::step] > 0, depth[::step, ::step], np.inf).clip(max=camera.far)
    x = some.max(0) * (np.arange(0, camera.width, step) - camera.cx) / camera.fx
    y = some.max(1) * (np.arange(0, camera.height, step) - camera.cy) / camera.fy
    ends = [(each.min(initial=0), each.max(initial=0)) for each in (x, y, some)]
    return grown(np.transpose(ends), _BEHIND)


def _padded(images: Images, camera: Camera) -> Images:
    def pad(image: Array) -> Array:
        planes = np.zeros((*image.shape[:-2], *padded_shape(camera)), image.dtype)
        inner(planes, camera)[:] = image
        return planes

    return Images(*(pad(image) if image.size else image for image in images))


@dataclass(eq=False)
class Keyframe:
    """A frame as padded planes, with what training has learnt about it.

    Planes that were put away come back when they are next used.
    """

    pose: Array
    camera: Camera
    time: float
    gain: Array = field(default_factory=lambda: np.ones(3, np.float32))  #: image / map colour
    error: float = _FIRST_ERROR  #: when last trained on
    uses: int = 0
    anchor: int = -1  #: that it moves with; -1 for none
    offset: Array = field(default_factory=lambda: np.zeros(3, np.float32))  #: added after the gain
    earlier: bool = False  #: whether it is of an earlier visit
    is_confined: bool = False  #: whether surfels beyond the camera's range are not to be drawn
    _planes: Images | None = field(default=None, repr=False)
    _shelved: Shelved | None = field(default=None, repr=False)  # the same images, if any
    _smaller: Keyframe | None = field(default=None, init=False, repr=False)

    @classmethod
    def of(cls, frame: Frame) -> Keyframe:
        camera, size = frame.camera, (frame.camera.height, frame.camera.width)
        if frame.color is None or frame.color.shape != (*size, 3) or frame.depth.shape != size:
            raise InputError(f"a keyframe needs colour and depth of its camera's size, {size}")
        if not np.isfinite(frame.pose).all():
            raise InputError("a keyframe's pose holds NaN or infinity")
        usable = (frame.depth > 0) & (frame.depth <= camera.far)
        levels = np.where(usable, frame.depth * (_DEPTH_LEVELS / camera.far) + 0.49, 0)
        color = frame.color.transpose(2, 0, 1).astype(np.uint8, copy=False)
        planes = _padded(Images(color, levels.astype(np.uint16), _NOWHERE), camera)
        keyframe = cls(np.array(frame.pose, np.float64), camera, frame.time, _planes=planes)
        if frame.mask is not None:
            keyframe.ignore(~frame.mask)
        return keyframe

    @property
    def planes(self) -> Images:
        if not self._planes:
            assert self._shelved
            camera = self.camera
            self._planes = _padded(
                decode(self._shelved.read(), camera.height, camera.width), camera
            )
        return self._planes

    @property
    def is_away(self) -> bool:
        """Whether its images are on disk only."""
        return self._planes is None

    @property
    def color(self) -> Array:
        """(3, H, W) uint8."""
        return self.planes.color

    @property
    def depth(self) -> Array:
        """(H, W) uint16 in `depth_unit`, 0 for none."""
        return self.planes.depth

    @property
    def ignored(self) -> Array:
        """(H, W) uint8, 1 where the image does not show the scene; empty if it does everywhere."""
        return self.planes.ignored

    def shelved(self) -> Shelved:
        """Its images on disk. They are compressed once."""
        if not self._shelved:
            self._shelved = Shelved(encode(Images(*(inner(p, self.camera) for p in self.planes))))
        return self._shelved

    def put_away(self) -> None:
        """Keep its images on disk only."""
        if self._planes:
            self.shelved()
            self.extent = self.extent  # It needs the depth.
            self._planes = self._smaller = None

    def round_depth(self) -> None:
        """Round depth by at most a thousandth of its median, which halves its room on disk."""
        depth, some = self.depth, self.depth[::8, ::8]
        if some.any() and (steps := int(np.median(some[some > 0]) / _DEPTH_STEPS)) > 1:
            step = 2 ** (steps.bit_length() - 1)
            raised = np.minimum(depth, _DEPTH_LEVELS - step) + np.uint16(step // 2)
            depth[:] = raised & np.uint16(2**16 - step)
            self._shelved = self._smaller = None
            vars(self).pop("_deepest", None)

    def ignore(self, pixels: Array) -> None:
        """Stop believing the pixels that are not 0 in a mask of any size, laid over the image."""
        size = self.camera.width, self.camera.height
        if not self.ignored.size:
            self._planes = self.planes._replace(ignored=np.zeros_like(self.color[0]))
        covered = cv2.resize(pixels.astype(np.float32), size, interpolation=cv2.INTER_AREA) > 0
        inner(self.ignored, self.camera)[covered] = 1
        self._shelved = self._smaller = None

    def heeded(self) -> Array | None:
        """(H, W) bool, False where the image is ignored; None if it is nowhere."""
        return inner(self.ignored, self.camera) == 0 if self.ignored.size else None

    @property
    def depth_unit(self) -> float:
        return self.camera.far / _DEPTH_LEVELS

    def metres(self) -> Array:
        """(H, W) float32 depth, 0 for none."""
        return inner(self.depth, self.camera) * np.float32(self.depth_unit)

    def rgb(self) -> Array:
        """(H, W, 3) uint8 colour."""
        return np.stack(list(inner(self.color, self.camera)), axis=-1)

    def frame(self) -> Frame:
        """Images that are away stay away."""
        planes, mask = self._planes, self.heeded()
        depth = self.metres() if mask is None else self.metres() * mask
        frame = Frame(self.rgb(), depth, self.pose, self.camera, self.time, mask=mask)
        self._planes = planes
        return frame

    def shrunk(self, factor: int) -> Keyframe:
        """The same view and exposure with sides `factor` times shorter. The latest one is kept."""
        if factor == 1:
            return self
        size = max(self.camera.width // factor, 1), max(self.camera.height // factor, 1)
        if not self._smaller or (self._smaller.camera.width, self._smaller.camera.height) != size:
            color = cv2.resize(self.rgb(), size, interpolation=cv2.INTER_AREA)
            depth = cv2.resize(self.metres(), size, interpolation=cv2.INTER_NEAREST_EXACT)
            self._smaller = Keyframe.of(Frame(color, depth, self.pose, self.camera.resized(*size)))
            if self.ignored.size:
                self._smaller.ignore(inner(self.ignored, self.camera))
        small = self._smaller
        small.gain, small.offset, small.pose = self.gain, self.offset, self.pose
        small.is_confined = self.is_confined
        return self._smaller

    @cached_property
    def extent(self) -> Array:
        """(2, 3) corners of a box in its own frame around what it may show."""
        return _extent(self.camera, self.metres())

    @property
    def deepest(self) -> Array:
        """The greatest depth in each tile; unless confined, endless where a pixel has none."""
        return self._deepest.clip(max=self.camera.far) if self.is_confined else self._deepest

    @cached_property
    def _deepest(self) -> Array:
        rows, columns = tile_shape(self.camera)
        levels = np.zeros((rows * at.TILE, columns * at.TILE), np.uint16)
        # "None" wraps round to the greatest level.
        levels[: self.camera.height, : self.camera.width] = inner(self.depth, self.camera) - 1
        most = levels.reshape(rows, at.TILE, -1).max(1).reshape(rows, columns, at.TILE).max(2)
        return np.where(most == _DEPTH_LEVELS, at.ENDLESS, most * self.depth_unit).astype(
            np.float32
        )

    def state_dict(self) -> State:
        learnt = [self.time, self.error, self.uses, *self.gain, *self.offset]
        numbers = np.array([*self.pose.ravel(), *astuple(self.camera), *learnt], np.float64)
        return {"images": self.shelved().in_state(), "numbers": numbers, "extent": self.extent}

    @classmethod
    def restored(cls, state: State) -> Keyframe:
        pose, lens, (time, error, uses), gain, offset = np.split(state["numbers"], [16, 24, 27, 30])
        camera = Camera(int(lens[0]), int(lens[1]), *lens[2:].tolist())
        learnt = gain.astype(np.float32), float(error), int(uses)
        keyframe = cls(pose.reshape(4, 4), camera, float(time), *learnt)
        keyframe.offset[: len(offset)] = offset  # Older checkpoints have none.
        if "images" in state:
            keyframe._shelved, keyframe.extent = Shelved.of(state["images"]), state["extent"]
        else:  # Format 1 holds them plainly.
            images = Images(state["color"], state["depth"], state.get("ignored", _NOWHERE))
            keyframe._planes = _padded(images, camera)
        return keyframe


class Keyframes(list[Keyframe]):
    """Keyframes, oldest first."""

    def poses(self) -> Array:
        return np.array([keyframe.pose for keyframe in self]).reshape(-1, 4, 4)

    def views(self) -> Array:
        """(K, 2, 3) the `view_box` of each."""
        return in_world(np.reshape([each.extent for each in self], (-1, 2, 3)), self.poses())

    def earlier(self) -> Keyframes:
        return Keyframes(keyframe for keyframe in self if keyframe.earlier)

    def drop_most_redundant(self) -> None:
        """Drop the older of the two that are most alike in position and direction."""
        poses = self.poses()
        # A turn of one radian changes a view about as much as a move of 1.5 m.
        places = np.hstack([poses[:, :3, 3] - poses[0, :3, 3], 1.5 * poses[:, :3, 2]])
        gaps, nearest = KDTree(places).query(places, k=2)
        closest = int(gaps[:, 1].argmin())
        del self[int(nearest[closest].min())]

    def state_dict(self) -> State:
        """Images get an array each, so that a checkpoint writes them only once."""
        states = [keyframe.state_dict() for keyframe in self]
        state = {"numbers": np.array([each.pop("numbers") for each in states])}
        state["extents"] = np.array([each.pop("extent") for each in states])
        state["anchors"] = np.array([keyframe.anchor for keyframe in self], int)
        state["earlier"] = np.array([keyframe.earlier for keyframe in self], bool)
        for i, images in enumerate(states):
            state |= nest(str(i), images)
        return state

    def restore(self, state: State) -> None:
        self.clear()
        for i, numbers in enumerate(state["numbers"]):
            own = {
                key: state[f"{i}.{key}"]
                for key in ("images", *Images._fields)
                if f"{i}.{key}" in state
            }
            own |= {"extent": state["extents"][i]} if "images" in own else {}
            self.append(Keyframe.restored(own | {"numbers": numbers}))
        for keyframe, anchor in zip(self, state.get("anchors", ()), strict=False):
            keyframe.anchor = int(anchor)
        for keyframe, earlier in zip(self, state.get("earlier", ()), strict=False):
            keyframe.earlier = bool(earlier)
