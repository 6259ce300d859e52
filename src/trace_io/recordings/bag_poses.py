"""A bag's camera poses, from its transforms or from a pose topic.

The reader applies `recording.invert_poses`, `mounting` and `pose_axes` to these afterwards.
"""

import logging
from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_io.camera_frames import MAP_FRAME, CameraFrames
from trace_io.recordings.settings import RecordingSettings
from trace_io.recordings.source import describe_span
from trace_io.stamps import OPTICAL_IN, PoseTrack
from trace_io.transform_tree import Link, TransformTree

_log = logging.getLogger(__name__)

#: The (4, 4) pose at a time, if there is one.
Lookup: TypeAlias = Callable[[float], Array | None]


def recorded_tree(links: list[Link], settings: RecordingSettings) -> TransformTree:
    """The tree of a whole bag, in which a link that was sent only once holds throughout."""
    tree, sent = TransformTree(settings.pose_gap), Counter(link.child for link in links)
    for link in links:
        # The nodes' own correction is an estimate that `map` makes afresh.
        if link.parent != MAP_FRAME or settings.world_frame == MAP_FRAME:
            tree.put(link._replace(time=None) if sent[link.child] == 1 else link)
    return tree


def poses_on_tf(tree: TransformTree, frame: str, settings: RecordingSettings) -> tuple[Lookup, str]:
    """The poses of `frame`, and the times that they cover, in words."""
    world = settings.world_frame or tree.ancestry(frame)[-1]
    if not tree.connects(world, frame):
        raise InputError(f"/tf does not link {frame!r} to {world!r}; it has {tree.frames()}")
    moving = [name for name in tree.frames() if tree.moves(name)]
    if moving and frame not in moving and world not in moving:
        raise InputError(
            f"the camera has no moving pose: /tf moves {moving}, but does not link the images' "
            f"frame {frame!r} to them. Give recording.base_frame and recording.mounting, or add "
            "--ignore-poses"
        )
    above = tree.tracks(world)
    tracks = {link: track for link, track in tree.tracks(frame).items() if link not in above}
    for link, track in tracks.items():
        if track.alternates():
            _log.warning(
                "/tf's link %s leaps to and fro: do two nodes publish it? recording.world_frame "
                "can name a frame below it",
                link,
            )

    def lookup(time: float) -> Array | None:
        return tree.lookup(world, frame, time, settings.pair_tolerance)

    spans = [
        f"for {link}, {describe_span(track.times)}, with gaps of up to "
        f"{np.diff(track.times).max(initial=0):.2g} s"
        for link, track in tracks.items()
    ]
    span = "; ".join([*spans, "see recording.pose_gap and recording.world_frame"])
    return _optical(lookup, tree, frame, tree.rigid(frame) is not None, settings), span


def poses_on_topic(
    topic: str,
    track: PoseTrack,
    posed: str,
    tree: TransformTree,
    frame: str,
    settings: RecordingSettings,
) -> tuple[Lookup, str]:
    """The poses of the images' `frame` from those of the frame `posed`, which may have no name."""
    rule, axes = _rule(tree, settings), settings.pose_axes
    linked = axes == "body" and tree.connects(posed, frame)
    if not posed or settings.mounting or (axes != "optical" and not linked):
        posed = frame
    try:
        frame = rule.carried(posed, frame)
    except InputError as error:
        raise InputError(f"{topic}: {error}") from error
    # The reader will turn body axes into optical ones, so the links must not do that too.
    turned = axes == "body" and posed != frame and rule.is_turned(frame)
    back = poses.invert(OPTICAL_IN["body" if turned else "optical"])

    def lookup(time: float) -> Array | None:
        carrier = track.at(time, settings.pair_tolerance)
        mounting = tree.lookup(posed, frame, time, settings.pair_tolerance)
        return None if carrier is None or mounting is None else carrier @ mounting @ back

    span = describe_span(track.times)
    if not posed or not track.times:
        return lookup, span
    return _optical(lookup, tree, frame, posed != frame, settings), span


def _optical(
    lookup: Lookup, tree: TransformTree, frame: str, mounted: bool, settings: RecordingSettings
) -> Lookup:
    """`lookup` in optical axes, unless the settings have the reader see to that.

    A camera that is not `mounted` on anything was posed by visual odometry, whose world need not
    have z up. Where nothing tells, axes are optical: `map` checks that against the depth.
    """
    if settings.pose_axes != "optical" or settings.mounting or settings.invert_poses:
        return lookup
    rule = _rule(tree, settings)
    if not (mounted or rule.stated_axes(frame)):
        return lookup

    def optical(time: float) -> Array | None:
        pose = lookup(time)
        return None if pose is None else rule.optical(frame, pose, default="optical")

    return optical


def _rule(tree: TransformTree, settings: RecordingSettings) -> CameraFrames:
    return CameraFrames(tree, settings.image_axes, "recording", _log.warning)
