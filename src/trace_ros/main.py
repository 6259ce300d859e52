"""The entry point of every node: `python -m trace_ros.main NAME --ros-args ...`."""

import logging
import os
import sys
import threading
from contextlib import ExitStack

from trace_core.errors import InputError, TraceError, require
from trace_mission.options import say
from trace_mission.runtime import ensure_kernel_cache, interrupts, set_threads

#: The launch that a node belongs to when its parameter `mode` does not say.
_MODES = {"go2_driver": "go2", "fr3_driver": "fr3", "bag_player": "replay"}


def main(name: str) -> int:
    """Run the node `name`. Returns 0 on success, 2 on bad input and 1 on a fault."""
    logging.basicConfig(format="%(message)s")
    try:
        with interrupts() as interrupt:
            if name != "splat_mapper":
                # Threads that spin while they wait would take the cores from the next node.
                os.environ.setdefault("OMP_WAIT_POLICY", "passive")
            ensure_kernel_cache()
            set_threads()
            _run(name, interrupt)
    except TraceError as error:
        say(f"{name}: {error}", error=True)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _run(name: str, interrupt: threading.Event) -> None:
    from trace_ros.launching.description import Launch, config_file

    os.environ.setdefault("FASTDDS_DEFAULT_PROFILES_FILE", str(config_file("fastdds.xml")))
    rclpy = require("rclpy", "ros")
    from rclpy.signals import SignalHandlerOptions

    from trace_ros.node import spinning
    from trace_ros.nodes import builders

    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    with ExitStack() as stack:
        stack.callback(rclpy.shutdown)
        # The real node cannot be built until its settings are known.
        reader = rclpy.create_node(
            name,
            enable_rosout=False,
            start_parameter_services=False,
            automatically_declare_parameters_from_overrides=True,
        )
        given = {key: found.value for key, found in reader.get_parameters_by_prefix("").items()}
        given = {key: value for key, value in given.items() if key not in builders.ROS_OWN}
        launch = Launch.of(given.pop("mode", _MODES.get(name, "sim")), given)
        node = builders.build(name, launch, interrupt, stack)
        reader.destroy_node()

        stack.callback(node.destroy_node)
        with spinning() as executor:
            executor.add_node(node)
            node.serve()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
