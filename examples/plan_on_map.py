"""Plan on a map and move the camera yourself: python examples/plan_on_map.py"""

import numpy as np
from toy_room import BOX, CAMERA, capture

from trace_mission import Mapper, Navigator

start = state = np.array([0.0, 0.0, 1.2, 0.0, 0.0])  # x, y, z, yaw, pitch
mapper = Mapper(BOX)
navigator = Navigator(mapper, CAMERA, start)

trajectory = navigator.look_around(state)
for _ in range(3):
    poses = navigator.robot.camera_poses(trajectory.states)
    mapper.add(map(capture, poses, trajectory.keyframes))
    state = trajectory.states[-1]
    trajectory = navigator.plan(state)
    if trajectory is None:
        break
print(f"distance from the start: {np.linalg.norm(state[:3] - start[:3]):.2f} m")
