"""The ROS stack's figures: python benchmarks/ros.py [parity] [ingest] [kill] [network] [field]

parity   a mission by the nodes against `run` with as many horizons
ingest   640 x 480 at 30 Hz into the voxel mapper; then how soon it names faults of the camera
kill     each node killed in mid-motion: how soon motion stops, and whether the map is saved
network  camera and mappers in two network namespaces, with 1% packet loss (needs root)
field    a Go2 under the field sensor, through its SDK in real time, with the shipped time-outs
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Image
from trajectory_msgs.msg import MultiDOFJointTrajectory

from trace_mission.config import load_settings
from trace_mission.robots import make_robot
from trace_mission.scoring import opened_world
from trace_ros import topics
from trace_ros.node import TraceNode, spinning
from trace_ros.wire import messages
from trace_ros.wire.camera import CameraTopics
from trace_ros.wire.plans import waypoints_of
from trace_ros.wire.states import StateWriter

CLI = [sys.executable, "-m", "trace_mission"]
SHORT = ["horizons:=2", "evaluation.views:=0", "mission.clock:=modelled", "mission.view_seconds:=1"]


@contextmanager
def running(command, log):
    """A command in a process group of its own, none of which outlives the context."""
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, start_new_session=True)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def sized(size):
    return [f"camera.width:={size}", f"camera.height:={size}"]


def metrics(out):
    return json.loads((out / "metrics.json").read_text())


def seconds_until(probe, limit=600.0, each=lambda: time.sleep(0.01)):
    began = time.monotonic()
    while not probe():
        if time.monotonic() > began + limit:
            return np.inf
        each()
    return time.monotonic() - began


class Observer(TraceNode):
    """Keeps what the nodes report, and when the simulated robot last moved."""

    def __init__(self):
        super().__init__("benchmark", load_settings().ros)
        self.forget()
        self.create_subscription(DiagnosticArray, "/diagnostics", self._note_report, 50)

    def watch_motion(self):
        self.create_subscription(Odometry, "/odom", self._note_motion, 50)

    def forget(self):
        self.said, self.values, self.moves = "", {}, {}

    def _note_report(self, report):
        self.said += report.status[0].message
        self.values |= {pair.key: pair.value for pair in report.status[0].values}

    def _note_motion(self, odometry):
        self.moves.setdefault(messages.stamp_of(odometry.header), time.monotonic())


def parity(options, folder, _):
    nodes, single, size = folder / "nodes", folder / "single", f"{options.size}x{options.size}"
    launch = [*CLI, "launch", "sim", f"budget:={options.budget}", f"out:={nodes}"]
    views = ["--set", f"evaluation.views={options.views}"]
    subprocess.run([*launch, *sized(options.size), *views], check=True, capture_output=True)
    run = [*CLI, "run", "--horizons", str(metrics(nodes)["horizons"]), "--out", str(single)]
    subprocess.run([*run, "--size", size, *views], check=True, capture_output=True)
    for out in (nodes, single):
        found = metrics(out)
        print(
            f"{out.name}: {found['psnr']:.2f} dB, {found['horizons']} horizons,"
            f" {found['training_views']:.0f} training views, {found['seconds']['mission']:.0f} s"
            f" of mission in {found['seconds']['wall']:.0f} s"
        )
    print(f"same files: {sorted(os.listdir(nodes)) == sorted(os.listdir(single))}")


def field(options, folder, observer):
    out, samples, spent, plans = folder / "field", [], {}, []
    observer.create_subscription(MultiDOFJointTrajectory, topics.TRAJECTORY, plans.append, 10)
    words = ["robot:=go2", "sensor:=field", "ros.leniency:=1", "scene:=flat", "budget:=300"]
    command = [*CLI, "launch", "sim", f"out:={out}", *words, f"evaluation.views:={options.views}"]
    with subprocess.Popen([*command, *options.launch]) as process:
        while process.poll() is None:
            time.sleep(1)
            if observer.values.get("phase") == "running" and "delay" in observer.values:
                figures = (float(observer.values[key]) for key in ("frames mapped", "delay"))
                samples.append([time.monotonic(), *figures])
                with suppress(psutil.Error):
                    for child in psutil.Process(process.pid).children():
                        spent.setdefault(child.cmdline()[3], []).append(sum(child.cpu_times()[:2]))
    found, (times, mapped, delay) = metrics(out), np.array(samples).T
    print(
        f"exit {process.returncode}, stopped by {found['stop_reason']!r} after {np.ptp(times):.0f}"
        f" s, {found['seconds']['move']:.0f} s of them in motion; {found['horizons']} horizons"
    )
    print(
        f"{np.ptp(mapped) / np.ptp(times):.1f} frames a second were mapped, at a median age of"
        f" {np.median(delay):.2f} s (95%: {np.quantile(delay, 0.95):.2f} s);"
        f" {observer.values['stops for frames']} stops for a late one"
    )
    cores = (f"{name} {np.ptp(seconds) / np.ptp(times):.2f}" for name, seconds in spent.items())
    print(f"cores: {', '.join(cores)}")
    names = "path_m", "collisions", "min_clearance_m", "rooms_entered", "rooms", "psnr"
    print(", ".join(f"{name} {found[name]:.3g}" for name in names if found.get(name) is not None))
    joins, usual = speeds_at_joins(out, plans)
    print(
        f"m/s of the body: {usual:.2f} as a median; between horizons {np.median(joins):.2f}, and"
        f" under 0.05 at {(joins < 0.05).sum()} of {len(joins)}: {joins.round(2)}"
    )


def speeds_at_joins(out, plans):
    """The true speed of the body's fastest corner where each plan follows another, and its median.

    It is the least over any 0.3 s within 0.5 s of passing the plan's start.
    """
    robot = make_robot(load_settings(out / "config.yaml"))
    rows = np.loadtxt(out / "states.csv", delimiter=",", skiprows=1)
    times = np.arange(0, rows[-1, 0], 0.05)
    states = np.transpose([np.interp(times, rows[:, 0], column) for column in rows[:, 1:].T])
    corners = robot.outline.corners @ (1, 1j) * np.exp(1j * states[:, 2:])
    corners += states[:, :1] + 1j * states[:, 1:2]
    speeds = np.pad(np.abs(corners[6:] - corners[:-6]).max(1) / 0.3, 3, "edge")
    horizons = json.loads((out / "history.json").read_text())["horizons"]
    joins = []
    for before, after, plan in zip(horizons, horizons[1:], plans[1:], strict=False):
        if before["step"] == after["step"] == "plan":
            soon = np.flatnonzero(np.abs(times - before["time"]) < 4)
            start = waypoints_of(plan, robot, states[0])[0]
            passed = times[soon[robot.displacement(states[soon], start).argmin()]]
            joins.append(speeds[np.abs(times - passed) < 0.5].min())
    return np.array(joins), np.median(speeds)


def ingest(options, folder, observer):
    settings = load_settings(overrides={"robot": "go2", "camera.width": 640, "camera.height": 480})
    robot = make_robot(settings)
    with opened_world(settings, robot) as world:
        pan = world.start + np.outer(np.sin(np.arange(120) * np.pi / 60), (0.1, 0, 0.6))
        frames = [world.capture(pose, i) for i, pose in enumerate(robot.camera_poses(pan))]
        box = ",".join(map(str, [*world.box.lower, *world.box.upper]))
    camera, odometry = CameraTopics(observer), StateWriter(observer, robot)

    def tick(shift=0):
        time.sleep(1 / 30 - time.monotonic() % (1 / 30))
        stamp, index = time.time_ns() + shift, int(time.monotonic() * 30) % len(frames)
        odometry.send(stamp, pan[index])
        camera.send(stamp, frames[index])

    node = [sys.executable, "-m", "trace_ros.main", "voxel_mapper", "--ros-args"]
    real = ["-p", "mode:=go2", "-p", f'box:="{box}"']
    with running([*node, *real], folder / "ingest.log") as process:
        seconds_until(lambda: int(observer.values.get("frames mapped", 0)) > 30, each=tick)
        samples, mapper = [], psutil.Process(process.pid)
        before = sum(mapper.cpu_times()[:2])
        for _ in range(options.seconds):
            seconds_until(lambda: False, 1, tick)
            figures = (float(observer.values[key]) for key in ("frames mapped", "delay"))
            samples.append([time.monotonic(), *figures, mapper.memory_info().rss])
        times, mapped, delay, memory = np.array(samples).T
        print(f"{np.ptp(mapped) / np.ptp(times):.1f} frames a second reach the voxel map")
        spent = sum(mapper.cpu_times()[:2]) - before
        print(f"{1000 * spent / np.ptp(mapped):.0f} ms of the mapper's processor time for each")
        for name, part in (("first", 0), ("last", -1)):
            lag, size = (np.median(np.array_split(x, 4)[part]) for x in (delay, memory))
            print(f"{name} quarter: delay {1000 * lag:.0f} ms, memory {size / 2**20:.0f} MB")

        def named(fault, words, each):
            observer.forget()
            print(
                f"{fault}: named in {seconds_until(lambda: words in observer.said, 30, each):.1f} s"
            )

        depth = settings.ros.depth_topic
        named("silent topic", f"{depth} has been silent", lambda: time.sleep(0.01))
        seconds_until(lambda: False, 1, tick)
        named("clock jumps back", "jumped back", lambda: tick(-10 * messages.NANOSECONDS))
        observer.create_publisher(Image, depth, qos_profile_sensor_data)
        named("mismatched QoS", "QoS", tick)
        frames[:] = [replace(frame, depth=frame.depth[::2, ::2]) for frame in frames]
        named("unaligned depth", "align_depth.enable", tick)


def kill(options, folder, observer):
    observer.watch_motion()
    for name in ("sim_bridge", "voxel_mapper", "splat_mapper", "planner", "mission"):
        out = folder / f"without-{name}"
        observer.forget()
        command = [*CLI, "launch", "sim", f"out:={out}", *SHORT, *sized(options.size)]
        with running(command, folder / f"{name}.log") as process:
            seconds_until(lambda: len(observer.moves) > 15)
            children = psutil.Process(process.pid).children()
            next(child for child in children if name in child.cmdline()).kill()
            killed, observer.said = time.monotonic(), ""
            named = seconds_until(lambda name=name: f"{name} sends no" in observer.said, 30)
            code = process.wait()
        print(
            f"{name}: last motion after {max(max(observer.moves.values()) - killed, 0):.2f} s,"
            f" named after {named:.2f} s, map saved: {(out / 'splats.ply').exists()}, exit {code}"
        )


@contextmanager
def two_hosts(loss):
    """Command prefixes for two namespaces on one cable, which drops `loss` percent each way."""
    names = [f"trace-{os.getpid()}-{side}" for side in "ab"]
    with ExitStack() as stack:

        def ip(words, **options):
            subprocess.run(["ip", *words.split()], check=True, text=True, **options)

        for name in names:
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
        ip(f"link add cable netns {names[0]} type veth peer name cable netns {names[1]}")
        for number, name in enumerate(names, 1):
            ip(f"-n {name} address add 10.77.0.{number}/24 dev cable")
            ip(f"-n {name} link set cable up")
            ip(f"-n {name} link set lo up")
            # At ingress, before fragments are joined, so that it is packets that are lost.
            hook = "type filter hook ingress device cable priority 0"
            rule = f"numgen random mod 100 < {loss} counter drop"
            ip(
                f"netns exec {name} nft -f -",
                input=f"table netdev t {{ chain c {{ {hook}; {rule}; }}; }}",
            )
        yield [["ip", "netns", "exec", name] for name in names]


def network(options, folder, _):
    # Namespaces share their memory, which two hosts do not: hence UDP alone.
    transport = "FASTDDS_BUILTIN_TRANSPORTS=UDPv4?max_msg_size=1400B&sockets_size=4MB"
    env = ["env", "ROS_AUTOMATIC_DISCOVERY_RANGE=SUBNET", transport]
    for loss in (0, 1):
        out = folder / f"loss-{loss}"
        launch = [*env, *CLI, "launch", "sim", f"out:={out}", *SHORT, *sized(options.size)]
        rest = "nodes:=voxel_mapper,splat_mapper,planner,mission"
        with (
            two_hosts(loss) as (here, there),
            running([*here, *launch, "nodes:=sim_bridge"], folder / f"camera-{loss}.log") as camera,
            running([*there, *launch, rest], folder / f"mappers-{loss}.log") as mappers,
        ):
            codes = mappers.wait(900), camera.wait(60)
            rules = subprocess.check_output([*there, "nft", "list", "ruleset"], text=True).split()
        found = metrics(out)
        print(
            f"{loss}% loss ({rules[rules.index('packets') + 1]} packets dropped on the way in):"
            f" exits {codes}, stopped by {found['stop_reason']!r}, {found['surfels']} surfels,"
            f" {found['seconds']['wall']:.0f} s"
        )


def main():
    trials = {trial.__name__: trial for trial in (parity, kill, network, field, ingest)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("trials", nargs="*", help="all of them by default")
    parser.add_argument("--size", type=int, default=512, help="of simulated missions' images")
    parser.add_argument("--budget", type=float, default=60, help="mission seconds for parity")
    parser.add_argument("--views", type=int, default=100, help="test views for parity and field")
    parser.add_argument("--seconds", type=int, default=120, help="of ingestion")
    parser.add_argument("--launch", nargs="*", default=[], help="more NAME:=VALUE for field")
    parser.add_argument("--keep", type=Path, help="a new folder in which to keep runs and logs")
    options = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", "69")
    rclpy.init(args=[])
    with tempfile.TemporaryDirectory() as scratch, spinning() as executor:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        executor.add_node(observer := Observer())
        for name in (name for name in trials if name in (options.trials or trials)):
            print(f"-- {name}", flush=True)
            trials[name](options, folder, observer)
    rclpy.shutdown()


if __name__ == "__main__":
    main()
