"""The script that Habitat's own Python (3.9 or later) runs. It imports nothing of this project.

Each request is a line of JSON on standard input. The first names the stage and the sensor and is
answered with one byte: P if this habitat-sim draws PTex textures, else R. Each later one holds a
pose, and is answered with the RGB bytes, if asked for, and then little-endian float32 depth, both
top row first. The input's end ends the process.
"""

import json
import os
import re
import signal
import sys
from typing import Any

import numpy as np


def _simulator(habitat: Any, setup: Any) -> Any:
    backend = habitat.SimulatorConfiguration()
    backend.scene_id = setup["stage"]
    backend.enable_physics = False
    backend.override_scene_light_defaults = True
    backend.scene_light_setup = habitat.gfx.NO_LIGHT_KEY
    sensors = []
    for name, kind in (("color", habitat.SensorType.COLOR), ("depth", habitat.SensorType.DEPTH)):
        sensor = habitat.CameraSensorSpec()
        sensor.uuid, sensor.sensor_type = name, kind
        sensor.sensor_subtype = habitat.SensorSubType.PINHOLE
        sensor.channels = 4 if name == "color" else 1
        sensor.resolution = [setup["height"], setup["width"]]
        sensor.hfov = setup["hfov"]
        sensor.position = [0.0, 0.0, 0.0]  # the default is 1.5 m above the agent
        sensors.append(sensor)
    agent = habitat.agent.AgentConfiguration()
    agent.sensor_specifications = sensors
    return habitat.Simulator(habitat.Configuration(backend, [agent]))


def main() -> None:
    # Ctrl-C reaches this process too, but the parent still needs it to finish and save.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Habitat logs to standard output, so the replies get that descriptor to themselves.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    import habitat_sim

    simulator = _simulator(habitat_sim, json.loads(sys.stdin.readline()))
    release = [int(number) for number in re.findall(r"\d+", habitat_sim.__version__)[:3]]
    replies.write(b"P" if release <= [0, 2, 4] else b"R")
    replies.flush()
    for line in sys.stdin:
        request = json.loads(line)
        state = habitat_sim.AgentState()
        state.position = np.array(request["position"], np.float32)
        state.rotation = request["rotation"]  # a list is x, y, z, w
        simulator.get_agent(0).set_state(state)
        images = simulator.get_sensor_observations()
        if request["color"]:
            replies.write(images["color"][..., :3].tobytes())
        replies.write(images["depth"].astype("<f4").tobytes())
        replies.flush()
    simulator.close()


if __name__ == "__main__":
    main()
