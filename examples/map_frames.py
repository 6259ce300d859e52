"""Map posed frames of your own: python examples/map_frames.py OUT"""

import sys

import numpy as np
from toy_room import BOX, CAMERA, capture

from trace_mission import Mapper, load_map


def level_pose(yaw):
    """Camera-to-world, 1.2 m up. Its columns are the camera's right, down and forward axes."""
    c, s = np.cos(yaw), np.sin(yaw)
    return np.array([[s, 0, c, 0], [-c, 0, s, 0], [0, -1, 0, 1.2], [0, 0, 0, 1]])


mapper = Mapper(BOX)
mapper.add(capture(level_pose(yaw)) for yaw in np.arange(0, 2 * np.pi, 0.6))
mapper.train(views=50)
mapper.save(sys.argv[1])

truth = capture(level_pose(0.3))
view = load_map(sys.argv[1]).render(CAMERA, truth.pose)
print(f"median depth error from a new pose: {np.median(abs(view.depth - truth.depth)):.4f} m")
