"""glTF and GLB through trimesh. What trimesh drops (samplers, transforms) is read from the JSON."""

import io
import json
import struct
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import trimesh

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_io.scenes.common import MAX_TEXT_BYTES, PLAIN, check_count, companion, pixels
from trace_io.scenes.model import CLAMP, MIRROR, REPEAT, Part, Texture
from trace_io.text import read_text

_Json = dict[str, Any]

_WRAPS = {33071: CLAMP, 33648: MIRROR}
_COMPRESSIONS = ("KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_texture_basisu")


def read_gltf(path: Path) -> list[Part]:
    tree, chunks = _unpack(path)
    for extension in set(_COMPRESSIONS) & set(tree.get("extensionsRequired", ())):
        raise InputError(f"{path} is compressed ({extension}); export it without compression")
    for accessor in tree.get("accessors", ()):
        check_count(path, accessor["count"] // 3, "triples in one array")
    # The name is all of a material's identity that trimesh keeps.
    for number, material in enumerate(tree.get("materials", ())):
        material["name"] = str(number)
    scene = _load(path, tree, chunks)
    images: dict[int, Array] = {}
    textures: dict[int, Texture] = {}

    def texture(index: int, image: Any) -> Texture:
        entry = tree["textures"][index]
        if image is None:
            raise InputError(f"{path}: the image of texture {index} cannot be decoded")
        sampler = tree["samplers"][entry["sampler"]] if "sampler" in entry else {}
        u, v = (_WRAPS.get(sampler.get(name, 0), REPEAT) for name in ("wrapS", "wrapT"))
        if id(image) not in images:
            images[id(image)] = pixels(image)
        return textures.setdefault(index, Texture(images[id(image)], (u, v)))

    @cache
    def part(name: str) -> Part:
        mesh = scene.geometry[name]
        visual, tint = mesh.visual, np.ones(3)
        if visual.kind != "texture":
            return Part(
                mesh.vertices, mesh.faces, _unit(visual.vertex_colors) if visual.kind else PLAIN
            )
        if "color" in visual.vertex_attributes:
            tint = _unit(visual.vertex_attributes["color"])
        pbr = tree["materials"][int(visual.material.name)].get("pbrMetallicRoughness", {})
        tint = tint * pbr.get("baseColorFactor", (1, 1, 1))[:3]
        if visual.uv is None or not (info := pbr.get("baseColorTexture")):
            return Part(mesh.vertices, mesh.faces, tint)
        image = texture(info["index"], visual.material.baseColorTexture)
        return Part(mesh.vertices, mesh.faces, tint, _texture_coordinates(visual.uv, info), image)

    nodes = [scene.graph[node] for node in scene.graph.nodes_geometry]
    meshes = [node for node in nodes if isinstance(scene.geometry[node[1]], trimesh.Trimesh)]
    if nodes and not meshes:
        raise InputError(f"{path} has no faces: it is a point cloud or lines, not a mesh")
    check_count(path, sum(len(part(name).triangles) for _, name in meshes), "triangles")
    return [_instance(part(name), motion) for motion, name in meshes]


def _unpack(path: Path) -> tuple[_Json, bytes]:
    """The JSON tree, and the binary chunks that follow it in a GLB."""
    if path.suffix.lower() == ".gltf":
        return json.loads(read_text(path, limit=MAX_TEXT_BYTES)), b""
    data = path.read_bytes()
    magic, _, length, json_length = struct.unpack_from("<4sIII", data)
    if magic != b"glTF":
        raise ValueError("it does not begin as a GLB does")
    if length > len(data):
        raise InputError(f"{path} is truncated: it holds {len(data):,} of its {length:,} bytes")
    return json.loads(data[20 : 20 + json_length]), data[20 + json_length : length]


def _load(path: Path, tree: _Json, chunks: bytes) -> Any:
    files: dict[str, bytes] = {}
    for kind, what in (("buffers", "buffer"), ("images", "texture")):
        for entry in tree.get(kind, ()):
            if not entry.get("uri", "data:").startswith("data:"):
                file = companion(path, unquote(entry["uri"]), what)
                entry["uri"] = f"file{len(files)}"
                files[entry["uri"]] = file.read_bytes()
    text = json.dumps(tree).encode()
    text += b" " * (-len(text) % 4)
    header = struct.pack("<4sIII4s", b"glTF", 2, 20 + len(text) + len(chunks), len(text), b"JSON")
    stream = io.BytesIO(header + text + chunks)
    resolver = trimesh.resolvers.ZipResolver(files)
    return trimesh.load_scene(stream, "glb", resolver=resolver, process=False)


def _unit(colors: Array) -> Array:
    """(V, 3) colours in [0, 1] from normalised integers or floats."""
    return colors[:, :3] / (np.iinfo(colors.dtype).max if colors.dtype.kind == "u" else 1)


def _texture_coordinates(uv: Array, info: _Json) -> Array:
    """Undo trimesh's flip of v, and apply the texture's own transform."""
    transform = info.get("extensions", {}).get("KHR_texture_transform", {})
    cos, sin = np.cos(transform.get("rotation", 0)), np.sin(transform.get("rotation", 0))
    scaled = (uv * (1, -1) + (0, 1)) * transform.get("scale", 1)
    return scaled @ np.array([[cos, -sin], [sin, cos]]) + transform.get("offset", 0)


def _instance(part: Part, motion: Array) -> Part:
    """A mirroring transform also reverses the winding, so that outside stays outside."""
    if np.linalg.det(motion) < 0:
        part = Part(part.vertices, part.triangles[:, ::-1], part.tint, part.uv, part.texture)
    return part.moved(motion)
