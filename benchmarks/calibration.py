"""How well a walking robot finds its camera's mounting and its images' delay.

python benchmarks/calibration.py [--seeds 0 1 2] [--seconds 60] [--degrees 2] [--delay 0.05]

The walk is that of a simulated Go2's mission, with a trot, drifting odometry and a stereo camera.
The camera is turned about a random axis and shifted by 1 cm, and its images are late.
"""

import argparse
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from tracking_walks import film

from trace_core import poses
from trace_mapping.sensing.frontend import Frontend
from trace_mapping.tracking import twists
from trace_mission import load_settings, run_mission
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world

RATE, FINE = 15, 300  #: frames, and samples of the walk, a second
HORIZON = 5  #: seconds


def mission_walk(settings, seconds):
    """(N, 3) x, y and yaw at FINE samples a second, after half a second of standing."""
    records = []
    with TemporaryDirectory() as out:
        run_mission(
            settings, out, keep_map=False, observers=[lambda run: records.append(run.record)]
        )
    times, states = np.array(records[-1].times), np.array(records[-1].states)
    states[:, 2] = np.unwrap(states[:, 2])
    fine = np.arange(-0.5, seconds, 1 / FINE)
    walk = np.column_stack([np.interp(fine, times, column) for column in states.T])
    return gaussian_filter1d(walk, 0.1 * FINE, axis=0, mode="nearest")


def drifted(walk, rng):
    """Odometry that is 3% long, veers by 0.5° a metre, and wanders by 2 cm and 0.7° per √m."""
    steps = np.diff(walk, axis=0)
    way = np.linalg.norm(steps[:, :2], axis=1, keepdims=True)
    wander = np.sqrt(way) * (0.02, 0.02, np.radians(0.7)) * rng.normal(size=steps.shape)
    error = np.cumsum(np.radians(0.5) * way[:, 0] + wander[:, 2])
    moves = 1.03 * (steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * error)
    places = np.cumsum(np.column_stack([moves.real, moves.imag]) + wander[:, :2], 0) + walk[0, :2]
    return np.vstack([walk[0], np.column_stack([places, walk[1:, 2] + error])])


def cameras(robot, walk, trotting, bounce):
    """(N, 4, 4) on a body that pitches and rolls by 2° at 2.2 Hz, and bounces at twice that."""
    phase = 2 * np.pi * 2.2 * np.arange(len(walk)) / FINE
    tilt = np.radians(2) * trotting * np.array([np.sin(phase + 1), np.sin(phase)])
    turns = Rotation.from_euler("ZYX", np.column_stack([walk[:, 2], *tilt])).as_matrix()
    height = bounce * trotting * np.sin(2 * phase)
    body = poses.compose(turns, np.column_stack([walk[:, :2], height]))
    return body @ robot.camera_poses(np.zeros(3))


def trial(seed, options):
    small = {"camera.width": 96, "camera.height": 96, "mission.view_seconds": 1.0}
    mission = {"mission.robot": "go2", "mission.clock": "modelled", "evaluation.views": 0}
    mission |= {"mission.scene": f"room:{seed}", "mission.budget": options.seconds}
    settings = load_settings(overrides=small | mission | {"mission.checkpoint_interval": None})
    robot, rng = make_robot(settings), np.random.default_rng(seed)
    walk = mission_walk(settings, options.seconds)
    trotting = np.minimum(np.linalg.norm(np.gradient(walk, axis=0), axis=1) * FINE / 0.2, 1)
    way, axis = (each / np.linalg.norm(each) for each in rng.normal(size=(2, 3)))
    mounting = twists.to_motion(np.append(0.01 * way, np.radians(options.degrees) * axis))
    stamps = np.arange(0.3 * FINE, len(walk) - 0.2 * FINE, FINE / RATE).astype(int)
    true = cameras(robot, walk, trotting, 0.01)[stamps - round(options.delay * FINE)] @ mounting
    given = cameras(robot, drifted(walk, rng), trotting, 0.0)[stamps]

    frontend = Frontend(load_settings(real=True).tracking, robot)
    with opened_world(settings, robot) as world:
        for number, frame in enumerate(film(world.scene, true, seed), 1):
            frontend.process(replace(frame, pose=given[number - 1], time=number / RATE))
            if number % (HORIZON * RATE) == 0 or number == len(true):
                frontend.settle()
            if number % (3 * HORIZON * RATE) == 0 or number == len(true):
                found = frontend.report()
                left = twists.to_twist(mounting)
                left -= np.append(found["mounting_m"], np.radians(found["mounting_deg"]))
                print(
                    f"room:{seed} after {number / RATE:2.0f} s: off by "
                    f"{np.degrees(np.linalg.norm(left[3:])):.2f}°, "
                    f"{1000 * abs(found['delay_s'] - options.delay):.1f} ms and "
                    f"{1000 * np.linalg.norm(left[:3]):.1f} mm",
                    flush=True,
                )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--degrees", type=float, default=2)
    parser.add_argument("--delay", type=float, default=0.05, help="in seconds")
    options = parser.parse_args()
    for seed in options.seeds:
        trial(seed, options)


if __name__ == "__main__":
    main()
