"""The mission, live in Rerun: the camera, the render, the information map and the paths."""

import logging
import sys
from pathlib import Path

import numpy as np

from trace_core.errors import require
from trace_core.trajectory import Plan
from trace_mission.runtime import has_display
from trace_mission.simulation import Simulation
from trace_planner.information import raw_information

_MAX_POINTS = 20_000
_JPEG_QUALITY = 85

_log = logging.getLogger(__name__)


class LiveView:
    """Shows each horizon in a viewer, with z up. Without a display it records to `file`."""

    def __init__(self, simulation: Simulation, file: Path) -> None:
        self._rerun = require("rerun", "view")
        self._simulation, self._file = simulation, file
        self._stream = self._rerun.RecordingStream("trace-recon")

    def __enter__(self) -> "LiveView":
        if has_display():
            # The viewer is installed beside the interpreter, which need not be on the PATH.
            beside = Path(sys.executable).with_name("rerun")
            viewer = str(beside) if beside.exists() else None
            self._rerun.spawn(recording=self._stream, executable_path=viewer)
        else:
            if self._file.exists():
                self._file = self._file.with_stem(f"view-{len(self._simulation.record.horizons)}")
            self._stream.save(self._file)
            _log.warning("There is no display. Watch the mission later with: rerun %s", self._file)
        self._stream.log("world", self._rerun.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.disconnect()

    def __call__(self, simulation: Simulation) -> None:
        self._stream.set_time("mission", duration=simulation.clock.now)
        self._show_map(simulation)
        self._show_paths(simulation, simulation.latest_plan)
        self._show_camera(simulation)
        for name, cost in simulation.record.horizons[-1].costs.items():
            self._stream.log(["costs", name], self._rerun.Scalars(cost))

    def _show_map(self, simulation: Simulation) -> None:
        points = self._rerun.Points3D
        surfels = simulation.surfels.sample(_MAX_POINTS)
        colors = (surfels.colors.clip(0, 1) * 255).astype(np.uint8)
        self._stream.log("world/surfels", points(surfels.centres, colors=colors))

        snapshot = simulation.pipeline.snapshot()
        information = raw_information(snapshot)
        cells = np.argwhere(information > 0)
        cells = cells[:: len(cells) // _MAX_POINTS + 1]
        heat = information[tuple(cells.T)] / max(information.max(), 1e-9)
        colors = (np.stack([heat, 0.4 * heat, 1 - heat], axis=-1) * 255).astype(np.uint8)
        radii = 0.15 * snapshot.grid.cell.min() * heat
        centres = snapshot.grid.centres(cells)
        self._stream.log("world/information", points(centres, colors=colors, radii=radii))

    def _show_paths(self, simulation: Simulation, plan: Plan) -> None:
        lines = self._rerun.LineStrips3D
        planned = simulation.robot.place(plan.waypoints).position
        travelled = np.array(simulation.record.poses)[:, :3, 3]
        self._stream.log("world/planned", lines([planned], colors=[(255, 160, 0)]))
        self._stream.log("world/travelled", lines([travelled], colors=[(0, 200, 120)]))

    def _show_camera(self, simulation: Simulation) -> None:
        rerun = self._rerun
        for frame in simulation.keyframes[-1:]:
            camera, pose = frame.camera, frame.pose
            lens = rerun.Pinhole(
                image_from_camera=camera.matrix(), width=camera.width, height=camera.height
            )
            render = simulation.surfels.render(camera, pose).color.clip(0, 1)
            placed = rerun.Transform3D(translation=pose[:3, 3], mat3x3=pose[:3, :3])
            self._stream.log("world/camera", placed, lens)
            for name, image in ("world/camera", frame.color), ("render", render * 255):
                self._stream.log(
                    name, rerun.Image(np.asarray(image, np.uint8)).compress(_JPEG_QUALITY)
                )
