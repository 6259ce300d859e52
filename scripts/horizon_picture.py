"""Draws docs/horizon.png from the second planned horizon of a small mission in `flat`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

from trace_mission import load_settings
from trace_mission.loop import Loop
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_mission.simulation import Simulation

SETTINGS = {"scene": "flat", "horizons": 2, "clock": "modelled", "camera.width": 128}
CELLS = ListedColormap(["#c9ccd1", "#ffffff", "#30343b"])  # unknown, free, occupied


def main() -> None:
    settings = load_settings(overrides=SETTINGS | {"camera.height": 128})
    robot, slices, lengths, deferred = make_robot(settings), [], [], []
    with opened_world(settings, robot) as world:
        simulation = Simulation(settings, world, robot)
        space = simulation.voxels.space
        level = space.grid.index(world.start[:3])[2]

        def note() -> None:
            slices.append(space.cells[..., level].T.copy())
            lengths.append(len(simulation.record.poses))
            deferred.append((simulation.clock.owed.copy(), simulation.ahead))

        Loop(settings.mission, simulation, observers=[note]).run()

    path = np.array(simulation.record.poses[lengths[-2] - 1 :])[:, :2, 3]
    views = np.array([frame.pose for frame in simulation.keyframes])
    figure, axes = plt.subplot_mosaic(
        "ab;cc", figsize=(9, 5.2), height_ratios=(4, 1.3), layout="tight"
    )
    titles = "The map that is planned on, and the plan", "The map after the horizon"
    extent = np.column_stack([world.box.lower, world.box.upper])[:2].ravel()
    for key, cells, title in zip("ab", slices[-2:], titles, strict=True):
        axes[key].imshow(cells, CELLS, origin="lower", extent=extent, vmin=0, vmax=2)
        axes[key].plot(*path.T, color="#d9480f")
        axes[key].quiver(
            *views[:, :2, 3].T, *views[:, :2, 2].T, color="#1864ab", scale=18, width=0.004
        )
        axes[key].set(title=title, xticks=[], yticks=[])
    axes["a"].set_xlabel("grey: unknown, white: free, black: occupied")
    axes["b"].set_xlabel("orange: path, blue: keyframes")

    before, after = (horizon.seconds["move"] for horizon in simulation.record.horizons[-2:])
    (owed, ahead), seconds = deferred[-2], after - before
    lanes = [
        {"plan": owed["plan"], "seed": owed["map"], "train": seconds - sum(owed.values())},
        {"frames: voxels and gate": seconds},
        {"": ahead.duration, "this path, joined to the last": seconds - ahead.duration},
    ]
    colors = iter(["#74c0fc", "#8ce99a", "#d3f9d8", "#e9ecef", "#ffd8a8", "#ffa94d"])
    for row, lane in enumerate(lanes):
        start = 0.0
        for label, length in lane.items():
            bar = axes["c"].barh(row, length, left=start, color=next(colors))
            axes["c"].bar_label(bar, [label], label_type="center")
            start += length
    axes["c"].set(xlabel="seconds of mission time", yticks=[], xlim=(0, seconds))
    figure.savefig(Path(__file__).parents[1] / "docs" / "horizon.png", dpi=90)


if __name__ == "__main__":
    main()
