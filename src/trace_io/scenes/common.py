"""What the readers share: limits, polygons and texture images."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from trace_core.arrays import Array
from trace_core.errors import InputError

MAX_ELEMENTS = 30_000_000  #: vertices, or triangles, in one scene
MAX_TEXT_BYTES = 512 << 20
MAX_TEXTURE_SIDE = 4096  #: larger textures are scaled down to this
PLAIN = np.full(3, 0.7)  #: the colour of a surface that has none


def check_count(path: Path, count: int, what: str) -> None:
    if not 0 <= count <= MAX_ELEMENTS:
        raise InputError(f"{path} claims {count:,} {what}; the limit is {MAX_ELEMENTS:,}")


def fan(groups: Iterable[Array]) -> Array:
    """(T, 3, ...) triangles from groups of (N, corners, ...) convex polygons."""
    return np.concatenate(
        [group[:, [0, k, k + 1]] for group in groups for k in range(1, group.shape[1] - 1)]
    )


def companion(scene: Path, name: str, what: str) -> Path:
    """The file that `scene` refers to, also if another system's folders or letter case name it."""
    wanted = Path(name.strip('"').replace("\\", "/"))
    try:
        if (scene.parent / wanted).is_file():
            return scene.parent / wanted
        for folder in (scene.parent / wanted.parent, scene.parent):
            for file in sorted(folder.iterdir()) if folder.is_dir() else ():
                if file.name.lower() == wanted.name.lower() and file.is_file():
                    return file
    except OSError as error:
        raise InputError(f"{scene}: cannot look for the {what} {name[:200]!r}") from error
    raise InputError(f"{scene} needs the {what} {name[:200]!r}, which is missing")


def pixels(image: Image.Image) -> Array:
    """(H, W, 3) uint8 RGB."""
    if image.mode.startswith("I;16"):
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    image = image.convert("RGBA" if image.mode == "P" else "RGB").convert("RGB")
    image.thumbnail((MAX_TEXTURE_SIDE, MAX_TEXTURE_SIDE))
    return np.asarray(image)


def read_image(path: Path) -> Array:
    try:
        with Image.open(path) as image:
            return pixels(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot read the texture {path}: {error}") from error
