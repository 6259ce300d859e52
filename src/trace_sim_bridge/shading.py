"""Unlit colour of ray hits: vertex tints times mip-mapped, trilinearly filtered textures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from numba import prange

from trace_core.arrays import Array
from trace_core.jit import inlined, parallel_kernel
from trace_io.scenes.model import MIRROR, REPEAT, Part, Texture
from trace_sim_bridge.geometry import Geometry

_MAX_LEVELS = 16
# A texel is widened to three 16-bit lanes (red, blue, green), so one product blends all three.
_LANES, _HALF = 0x00FF00FF00FF, 0x008000800080


class Palette(NamedTuple):
    """All parts' colouring in flat arrays."""

    triangles: Array  #: (T, 3) vertex indices
    attributes: Array  #: (V, 5) float32 tint and uv
    texture: Array  #: (T,) int32 index, or -1
    density: Array  #: (T,) float32 texels per square metre
    texels: Array  #: uint32 RGBA of every level of every texture
    levels: Array  #: (textures, levels, 3) offset into `texels`, width, height
    wrap: Array  #: (textures, 2) modes for u and v

    @classmethod
    def of(cls, parts: Sequence[Part], geometry: Geometry) -> Palette:
        """`geometry` holds the same parts, joined."""
        textures = list(dict.fromkeys(part.texture for part in parts if part.texture))
        attributes = np.concatenate([_attributes(part) for part in parts])
        numbers = [textures.index(part.texture) if part.texture else -1 for part in parts]
        texture = np.repeat(np.array(numbers, np.int32), [len(part.triangles) for part in parts])
        texels, levels = _mip_maps(textures)
        density = np.zeros(len(texture), np.float32)
        if textures:
            a, b, c = (attributes[corner, 3:] for corner in geometry.triangles.T)
            (du1, dv1), (du2, dv2) = (b - a).T, (c - a).T
            covered = np.abs(du1 * dv2 - du2 * dv1) / 2 * levels[texture, 0, 1:].prod(1)
            density[:] = covered / np.maximum(geometry.areas, 1e-14)
        wrap = np.array([each.wrap for each in textures], np.int64).reshape(-1, 2)
        return cls(geometry.triangles, attributes, texture, density, texels, levels, wrap)

    def colors(self, triangle: Array, weights: Array, footprint: Array) -> Array:
        """(..., 3) uint8 RGB of surface points, each filtered over `footprint` square metres.

        `triangle` (...) and `weights` (..., 2) are as in `Hits`. A miss is black.
        """
        colors = np.zeros((triangle.size, 3), np.uint8)
        _shade(*self, triangle.ravel(), weights.reshape(-1, 2), footprint.ravel(), colors)
        return colors.reshape(*triangle.shape, 3)


def _attributes(part: Part) -> Array:
    attributes = np.zeros((len(part.vertices), 5), np.float32)
    attributes[:, :3] = np.clip(part.tint, 0, 1)
    if part.uv is not None:
        attributes[:, 3:] = part.uv
    return attributes


def _mip_maps(textures: Sequence[Texture]) -> tuple[Array, Array]:
    chunks, offset = [np.zeros(0, np.uint32)], 0
    levels = np.zeros((len(textures), _MAX_LEVELS, 3), np.int64)
    for chain, texture in zip(levels, textures, strict=True):
        image = cv2.cvtColor(texture.image, cv2.COLOR_RGB2RGBA)
        for level in chain:
            height, width = image.shape[:2]
            level[:] = offset, width, height
            chunks.append(image.view(np.uint32).ravel())
            offset += width * height
            half = max(width // 2, 1), max(height // 2, 1)
            image = cv2.resize(image, half, interpolation=cv2.INTER_AREA)
    return np.concatenate(chunks), levels


@inlined
def _fold(u: float, mode: int) -> float:
    """A texture coordinate brought into [0, 1]."""
    if mode == REPEAT:
        return u - np.floor(u)
    if mode == MIRROR:
        return abs(u - 2 * np.rint(u / 2))
    return min(max(u, 0.0), 1.0)


@inlined
def _neighbours(u: float, size: int, mode: int) -> tuple[int, int, int]:
    """The texels on either side of a folded coordinate, and the second's weight in 256ths."""
    fixed = int(u * (size * 256) + 128.5) - 256
    low, high = fixed >> 8, (fixed >> 8) + 1
    if low < 0:
        low = size - 1 if mode == REPEAT else 0
    if high >= size:
        high = 0 if mode == REPEAT else size - 1
    return low, high, fixed & 255


@inlined
def _blend(a: int, b: int, weight: int) -> int:
    return ((a * (256 - weight) + b * weight + _HALF) >> 8) & _LANES


@inlined
def _texel(texels: Array, index: int) -> int:
    packed: Any = np.int64(texels[np.uint64(index)])
    return (packed & 0xFF00FF) | ((packed & 0xFF00) << 24)


@inlined
def _bilinear(
    texels: Array, level: tuple[int, int, int], u: float, v: float, wrap: tuple[int, int]
) -> int:
    offset, width, height = level
    left, right, across = _neighbours(u, width, wrap[0])
    top, bottom, down = _neighbours(v, height, wrap[1])
    top, bottom = offset + top * width, offset + bottom * width
    upper = _blend(_texel(texels, top + left), _texel(texels, top + right), across)
    lower = _blend(_texel(texels, bottom + left), _texel(texels, bottom + right), across)
    return _blend(upper, lower, down)


@inlined
def _level(levels: Array, texture: int, level: int) -> tuple[int, int, int]:
    return levels[texture, level, 0], levels[texture, level, 1], levels[texture, level, 2]


@inlined
def _mix(attributes: Array, corners: tuple[int, int, int], w1: float, w2: float, k: int) -> float:
    first = attributes[corners[0], k]
    return (
        first + w1 * (attributes[corners[1], k] - first) + w2 * (attributes[corners[2], k] - first)
    )


@parallel_kernel
def _shade(
    triangles: Array,
    attributes: Array,
    textures: Array,
    density: Array,
    texels: Array,
    levels: Array,
    wraps: Array,
    hit: Array,
    weights: Array,
    footprint: Array,
    colors: Array,
) -> None:
    for i in prange(len(hit)):
        t = hit[i]
        if t >= len(triangles):
            continue
        corners = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        w1, w2 = weights[i, 0], weights[i, 1]
        lanes, texture = _LANES, textures[t]
        if texture >= 0:
            wrap = wraps[texture, 0], wraps[texture, 1]
            u = _fold(_mix(attributes, corners, w1, w2, 3), wrap[0])
            v = _fold(_mix(attributes, corners, w1, w2, 4), wrap[1])
            covered = footprint[i] * density[t]
            detail = 0  # the mip level in 256ths
            if covered > 1:
                detail = int(min(128 * math.log2(covered), 256 * (_MAX_LEVELS - 1)))
            lanes = _bilinear(texels, _level(levels, texture, detail >> 8), u, v, wrap)
            if detail & 255:
                coarser = _bilinear(texels, _level(levels, texture, (detail >> 8) + 1), u, v, wrap)
                lanes = _blend(lanes, coarser, detail & 255)
        colors[i, 0] = int(_mix(attributes, corners, w1, w2, 0) * (lanes & 255) + 0.5)
        colors[i, 1] = int(_mix(attributes, corners, w1, w2, 1) * (lanes >> 32) + 0.5)
        colors[i, 2] = int(_mix(attributes, corners, w1, w2, 2) * ((lanes >> 16) & 255) + 0.5)
