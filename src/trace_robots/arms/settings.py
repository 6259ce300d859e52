"""What the arms' settings share: their checks, and their values for other groups."""

import math
from collections.abc import Iterable
from typing import Any

Point = tuple[float, float, float]
Pose = tuple[float, float, float, float, float, float, float]  #: x, y, z, qx, qy, qz, qw

#: The profile for scanning one object from close by.
SCANNING: dict[str, dict[str, Any]] = {
    "camera": {"fov_x_deg": 69, "fov_y_deg": 42, "near": 0.15, "far": 1.5},
    "voxels": {"size": 0.04, "fine_size": 0.02},
    "surfels": {
        "min_scale": 0.0002,
        "max_scale": 0.015,
        "seed_spacing": 0.008,
        "min_seed_spacing": 0.0008,
        "centre_rate": 1.2e-4,
        "confidence_range": 1.5,
        "mesh_voxel": 0.003,
        "mesh_truncation": 2,
    },
    "tracking": {"cell": 0.02},
    "planner": {
        # The object fills a small part of any view, and so offers less gain than a room.
        "trace": {"step_seconds": 0.6, "new_sides": 0.2, "done_gain": 0.0005},
        "paper": {
            "footprint_depths": (0.15, 0.25, 0.35, 0.45, 0.55),
            "footprint_sigma": 0.05,
            "attenuation": 75,
            "repulsion_sigma": 0.06,
            "turning_weight": 0.5,
        },
        "baselines": {"nearest": 0.2, "farthest": 0.5, "nearby": 0.15},
    },
    "gate": {"lookahead": 1.0, "retreat": 0.15},
    "driver": {"tracking_error": 0.02, "rest_speed": 0.004},
    "evaluation": {"tolerance": 0.005, "samples": 20_000},
}


def check_boxes(*corners: Iterable[float]) -> None:
    """The workspace's lower corner, the object's box's lower and upper, the workspace's upper."""
    if not all(a <= b < c <= d for a, b, c, d in zip(*corners, strict=True)):
        raise ValueError("the object's box must have a volume and lie inside the workspace")


def check_hand_eye(hand_eye: Pose) -> None:
    if abs(math.hypot(*hand_eye[3:]) - 1) > 0.01:
        raise ValueError(f"hand_eye's quaternion {hand_eye[3:]} must have length 1")
    if math.hypot(*hand_eye[:3]) > 0.5:
        raise ValueError(f"hand_eye's position {hand_eye[:3]} must be in metres")
