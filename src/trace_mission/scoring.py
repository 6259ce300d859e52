"""Scoring a simulated run against its true scene, from memory or from its folder."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from trace_core import poses
from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.grid import Box, Grid
from trace_core.mesh import Mesh
from trace_core.robot import Robot
from trace_core.snapshot import Renderer
from trace_eval.scores.alignment import Aligned, align
from trace_eval.scores.ergodicity import Ergodicity
from trace_eval.scores.images import ViewScores, score_views
from trace_eval.scores.motion import score_motion
from trace_eval.scores.surface import SurfaceScores, score_surface
from trace_eval.scores.views import Views
from trace_io.files import unused_name
from trace_io.origin import is_far
from trace_io.splat_file import read_shaded
from trace_io.text import read_poses, read_table
from trace_mapping.surfel_map import SurfelMap
from trace_mission.record import Record
from trace_mission.results import conclude
from trace_mission.robots import make_robot
from trace_mission.run_folder import FORMAT, Metrics, RunFolder, moved_states, state_motion
from trace_mission.settings import Settings
from trace_sim_bridge.sources import fingerprint
from trace_sim_bridge.world import World, open_world

#: The floor plan in the report needs no more surface samples than this.
_MAX_SAVED_SAMPLES = 60_000
_MOST_ALIGNED = 1_000_000  # surfels, of which a probe's alignment takes its own sample

_log = logging.getLogger(__name__)


@contextmanager
def opened_world(settings: Settings, robot: Robot) -> Iterator[World]:
    """The scene and the start that the settings name."""
    mission, camera = settings.mission, settings.camera.build()
    world = open_world(
        mission.scene,
        robot,
        camera,
        settings.sim,
        up=mission.up,
        start=mission.start,
        seed=mission.seed,
    )
    with closing(world):
        yield replace(world, box=_own_box(world, robot, settings)) if mission.box else world


def _own_box(world: World, robot: Robot, settings: Settings) -> Box:
    """The cells of the world's box that the user's box touches."""
    corners = poses.transform(
        poses.invert(world.to_user), np.array(settings.mission.box).reshape(2, 3)
    )
    box = robot.mission_box(Box.around(corners), settings.voxels.fine_size)
    assert box is not None
    if not box.contains(robot.place(world.start).position):
        raise InputError(f"the start is outside mission.box {settings.mission.box}: give --start")
    return Grid.covering(world.box, settings.voxels.fine_size).window(box)[0].box


class Scorer:
    """Scores maps of one world on one set of test views, in the inner frame.

    Under the field sensor a mobile robot cannot know that frame, so its map is first laid over the
    scene by one rigid motion.
    """

    def __init__(self, settings: Settings, world: World, robot: Robot) -> None:
        self._settings, self._world, self._robot = settings, world, robot
        self.views = Views(world, robot, settings.evaluation)
        self.to_user = world.to_user  #: (4, 4) into the coordinates of what is saved
        self._aligns = settings.sim.sensor == "field" and not robot.fixed_base

    def probe(self, surfels: SurfelMap) -> float | None:
        """The PSNR on a few of the test views."""
        if not self._aligns:
            return self.views.probe(surfels)
        motion = align(surfels.sample(_MOST_ALIGNED).centres, self._world.scene)
        return self.views.probe(Aligned(surfels, motion))

    def score(
        self, folder: RunFolder, renderer: Renderer, mesh: Mesh | None, times: Array, states: Array
    ) -> Metrics:
        """Score a map and its (N,) times and (N, D) states, and save what the report shows.

        Without test views only the motion is scored, which needs no mesh. The others are None.
        """
        settings, views = self._settings.evaluation, self.views
        render, moved = renderer.render, {}
        if self._aligns and settings.views and mesh is not None:
            onto = align(mesh.vertices, self._world.scene)
            render, mesh = Aligned(renderer, onto).render, mesh.transformed(onto)
            start = self._robot.place(self._world.start).position
            moved = {
                "alignment_m": float(np.linalg.norm(poses.transform(onto, start) - start)),
                "alignment_deg": float(np.degrees(Rotation.from_matrix(onto[:3, :3]).magnitude())),
            }
        images = score_views(views, render, settings.lpips and settings.views > 0)
        motion = score_motion(self._world, self._robot, states, times)
        metrics = images.metrics | {"test_views": len(views)}
        metrics |= dict.fromkeys(("completion", "accuracy_m", "chamfer_m"))
        if settings.views and mesh is not None:
            workspace = None if settings.protocol == "paper" else views.workspace
            surface = score_surface(self._world, mesh, workspace, settings)
            metrics |= surface.metrics
            self._save(folder, images, surface)
        return metrics | moved | motion | {"scene": self._settings.mission.scene}

    def note_ergodicity(self, record: Record) -> Metrics:
        """Give each horizon its ergodic metric, and return the last; none without test views."""
        counts = np.cumsum([horizon.keyframes for horizon in record.horizons])
        # The record of an older checkpoint does not say where its keyframes were taken.
        if not (self._settings.evaluation.views and len(counts)) or len(record.views) < counts[-1]:
            return {}
        keyframes = np.reshape(record.poses, (-1, 4, 4))[record.views]
        values = Ergodicity(self._world, self.views.workspace).along(keyframes, counts)
        for horizon, value in zip(record.horizons, values, strict=True):
            horizon.ergodic_metric = value
        return {"ergodic_metric": values[-1]}

    def _save(self, folder: RunFolder, images: ViewScores, surface: SurfaceScores) -> None:
        to_user = self.to_user
        step = len(surface.samples) // _MAX_SAVED_SAMPLES + 1
        samples = poses.transform(to_user, surface.samples[::step])
        samples = samples if is_far(samples) else samples.astype(np.float32)
        seen = surface.seen[::step]
        examples = sorted(images.examples, key=lambda example: example.psnr)
        folder.save_evaluation(
            poses=to_user @ self.views.poses,
            psnr=images.psnr,
            seen=samples[seen],
            unseen=samples[~seen],
            truth=np.array([example.truth for example in examples]),
            render=np.array([example.render for example in examples]),
            shown=[np.abs(images.psnr - example.psnr).argmin() for example in examples],
        )


def score_saved(folder: RunFolder, settings: Settings) -> Metrics:
    """The scores of the map and the track that a folder holds."""
    robot = make_robot(settings)
    shaded, mesh = read_shaded(folder.splats), _read_mesh(folder.mesh)
    with opened_world(settings, robot) as world:
        if placed := folder.read_metrics().get("from", {}).get("to_user"):
            world = replace(
                world, to_user=np.array(placed)
            )  # The earlier run has other coordinates.
        inward = poses.invert(world.to_user)
        surfels, harmonics = shaded.transformed(inward)
        renderer = SurfelMap.from_surfels(surfels, settings.surfels, harmonics)
        track = read_track(folder, robot, world.to_user)
        return Scorer(settings, world, robot).score(
            folder, renderer, mesh.transformed(inward), *track
        )


def rescore(path: Path, settings: Settings) -> Metrics:
    """Score a finished run again, and update its metrics and its report.

    Metrics of more views, or with a score that cannot be had now, are first copied aside.
    """
    folder = RunFolder(path)
    metrics = folder.read_metrics()
    if "scene" not in metrics:
        raise InputError(
            f"{path} is not a simulated run, so there is no true scene to score it against. "
            "A recording is scored by: trace-recon map --holdout N"
        )
    if not settings.evaluation.views:
        raise InputError("this run has no test views yet: ask for some with --views N")
    if "input_sha256" in metrics:
        folder.bind(fingerprint(settings.mission.scene))
        folder.check_input(metrics)
    scores = score_saved(folder, settings)
    lost = metrics.get("lpips") is not None and scores["lpips"] is None
    if lost or scores["test_views"] < metrics.get("test_views", 0):
        copy = shutil.copy(folder.metrics, unused_name(folder.path / "metrics-earlier.json"))
        _log.warning("The earlier scores were fuller, and are kept in %s.", copy)
    return conclude(folder, metrics | scores)


def read_track(folder: RunFolder, robot: Robot, to_user: Array) -> tuple[Array, Array]:
    """The (N,) times and (N, D) states that a folder holds, in the inner frame."""
    times, cameras = read_poses(folder.trajectory)
    if (states := robot.states_of(poses.invert(to_user) @ cameras)) is not None:
        return times, states
    table, _ = read_table(folder.states, (1 + len(robot.state_names),))
    if folder.read_metrics()["format"] == FORMAT:
        return table[:, 0], table[:, 1:]
    return table[:, 0], moved_states(robot, table[:, 1:], poses.invert(state_motion(to_user)))


def _read_mesh(path: Path) -> Mesh:
    """The mesh that a run saved, without its colours. It may be empty."""
    import trimesh

    try:
        mesh = trimesh.load_mesh(path, process=False)
        vertices, triangles = np.asarray(mesh.vertices), np.asarray(mesh.faces).reshape(-1, 3)
    except (OSError, ValueError, LookupError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    return Mesh(vertices, triangles, np.zeros(vertices.shape, np.uint8))
