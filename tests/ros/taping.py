"""Live messages into a bag, and transforms onto the wire."""

from rclpy.serialization import serialize_message
from rosbags import rosbag2
from tf2_msgs.msg import TFMessage

from trace_io.recordings.topics import typestore
from trace_ros import topics
from trace_ros.wire.tf import link_message as link


def static_publisher(graph, links, topic="/tf_static"):
    """Latch (parent, child, pose) links, and return their message."""
    message = TFMessage(transforms=[link(0, *one) for one in links])
    graph.node.create_publisher(TFMessage, topic, topics.LATEST).publish(message)
    return message


class Tape:
    """What `ros2 bag record` would keep."""

    def __init__(self):
        self.records = []

    def add(self, topic, message):
        self.records.append((topic, message))

    def write(self, folder):
        connections, store = {}, typestore(False)
        with rosbag2.Writer(folder, version=9, storage_plugin=rosbag2.StoragePlugin.MCAP) as bag:
            for count, (topic, message) in enumerate(list(self.records)):
                if topic not in connections:
                    kind = f"{type(message).__module__.split('.')[0]}/msg/{type(message).__name__}"
                    connections[topic] = bag.add_connection(topic, kind, typestore=store)
                bag.write(connections[topic], count + 1, serialize_message(message))
        return folder
