"""A Go2 that lags, in a known map: trials of the tracker, the gate and doors, with no camera."""

import numpy as np
from robots.rigs import GO2, hall

from trace_core.occupancy import OCCUPIED
from trace_core.trajectory import Plan
from trace_planner.motion import motion_of
from trace_robots.executor import Executor
from trace_robots.gate import Gate
from trace_robots.platforms.go2.gait import FIRST_GUESS, Gait, level
from trace_robots.platforms.go2.virtual import VirtualGo2
from trace_robots.response import magnitudes
from trace_robots.settings import DriverSettings, GateSettings
from trace_robots.tracker import VelocityTracker
from trace_sim_bridge.settings import SimSettings

FIELD = SimSettings(sensor="field")


class DeafGait(Gait):
    """It ignores a low speed even as it turns, and a low yaw rate even as it walks."""

    def _step(self, command, seconds):
        large = magnitudes(command) >= (self._effects.least_speed, self._effects.least_yaw_rate)
        return super()._step(command * large[[0, 0, 1]], seconds)


class Walk:
    """The executor on the field's gait. Each frame corrects the odometry, to `jitter` metres."""

    def __init__(self, seed, space=None, start=(0, 0, 0), gait=Gait, jitter=0.002, **options):
        self.space, self.effects = space or hall(), options.pop("effects", FIELD.body_effects(seed))
        self.gait = gait(np.array(start, float), seed, self.effects, level)
        self.tracker = VelocityTracker(GO2.limits, FIRST_GUESS, **options)
        self.driver = VirtualGo2(self.gait, self.tracker, GO2.mounting, 50)
        self.gate = Gate(GO2, GateSettings())
        self.executor = Executor(self.driver, self.gate, DriverSettings(), self.driver.clock)
        self.executor.connect()
        self.executor.saw(self.space, 0.0)
        self.executor.start()
        self.track, self.keyframes = [], 0
        self._jitter, self._random = jitter, np.random.default_rng(seed)

    def follow(self, *waypoints, each_frame=lambda: None):
        """Walk from where it is through (3,) waypoints, and return the motion at its end."""
        plan = Plan(np.array([self.executor.state, *waypoints], float))
        motion = self.executor.follow(self.space, GO2.trajectory(plan))
        self.go_on(each_frame)
        return motion

    def go_on(self, each_frame=lambda: None):
        """Until it is at rest."""
        executor, driver = self.executor, self.driver
        while executor.busy:
            driver.tick()
            executor.step()
            if arrival := driver.take_arrival():
                self.track.append(self.gait.state)
                self.keyframes += arrival.keyframe
                each_frame()
                seen = self.gait.state + self._jitter * self._random.standard_normal(3)
                executor.correction = level(seen) @ np.linalg.inv(level(self.gait.odometry))
                executor.saw(self.space, driver.clock())
        executor.check()

    def go_to(self, goal, tries=4):
        """Follow the roadmap's route to the node nearest a (3,) goal. False if it never arrives."""
        roadmap = motion_of(GO2).roadmap()
        for _ in range(tries):
            field = GO2.distance_field(self.space, self.space.grid.box)
            reachable = roadmap.search(self.space, field, self.executor.state, self._random)
            node = roadmap.seconds_between(reachable.states, np.array(goal)).argmin()
            if np.isfinite(reachable.seconds[node]):
                self.follow(*reachable.route(node)[1:])
            if np.hypot(*(self.gait.state - goal)[:2]) < 0.15:
                return True
        return False


class Doorway:
    """A wall 0.16 m thick across the hall, with a door at a random place and angle."""

    def __init__(self, seed, width=0.8, swelling=0.0):
        """Cells within `swelling` metres of the wall are blocked too, as by a camera's noise."""
        rng = np.random.default_rng(seed)
        angle = rng.uniform(-0.8, 0.8) * (seed % 2)
        self.pose = np.array([rng.uniform(0.95, 1.05), rng.uniform(-0.05, 0.05), angle])
        self.space = hall()
        points = self._wall(width - 2 * swelling, 0.08 + swelling, 4)
        cells = self.space.grid.index(np.column_stack([points, np.zeros(len(points))]))
        x, y, _ = cells[self.space.grid.holds(cells)].T
        self.space.cells[x, y] = OCCUPIED
        self._jambs = self._wall(width, 0.08, 1)
        self.start = self.at(-1.3, rng.uniform(-0.4, 0.4), rng.uniform(-np.pi, np.pi))
        self.goal = self.at(1.3, rng.uniform(-0.4, 0.4), 0)

    def at(self, ahead, aside, yaw):
        """The (3,) state that is so placed to the door."""
        return np.append((level(self.pose) @ (ahead, aside, 0, 1))[:2], self.pose[2] + yaw)

    def clearance(self, states):
        """The least distance of the body's box from the true wall, along (N, 3) states."""
        half = np.array([GO2.settings.length, GO2.settings.width]) / 2
        jambs = np.column_stack([self._jambs, np.ones(len(self._jambs))])
        local = jambs @ np.linalg.inv([level(state) for state in states])[:, :2, [0, 1, 3]].mT
        return np.linalg.norm((np.abs(local) - half).clip(0), axis=-1).min()

    def _wall(self, width, half_depth, length):
        """(N, 2) points along the wall's faces and jambs."""
        aside = np.arange(width / 2, length, 0.01)
        faces = [np.column_stack([0 * aside + side * half_depth, aside]) for side in (-1, 1)]
        jamb = np.column_stack([np.linspace(-half_depth, half_depth, 17), np.full(17, width / 2)])
        half = np.vstack([*faces, jamb])
        return np.vstack([half, -half]) @ level(self.pose)[:2, :2].T + self.pose[:2]
