"""A launched mission's checkpoint, of which every node writes its own part."""

from trace_core.arrays import State
from trace_io.checkpoint import Checkpoint
from trace_ros import requests
from trace_ros.launching.description import Launch
from trace_ros.stages.roles import SPLATS
from trace_ros.supervisor import Supervisor


class NodeCheckpoints:
    """Each node writes beside its last part. The mission's own then says which of the two counts.

    The splat mapper takes longest, so a real robot's mission goes on meanwhile. It must `commit`
    before it asks that node for anything else.
    """

    own: Checkpoint  #: the mission's; set before the first `save`

    def __init__(self, supervisor: Supervisor, launch: Launch) -> None:
        self._supervisor, self._launch = supervisor, launch
        self.slot: str | None = None  #: of the parts that count
        self._next = "a"
        self._waiting: State | None = None

    @property
    def is_writing(self) -> bool:
        return self._waiting is not None

    def begin(self) -> str:
        """Have the nodes write their parts. Returns their slot."""
        supervisor, launch = self._supervisor, self._launch
        self.commit()
        self._next = "b" if self.slot == "a" else "a"
        request = requests.SaveCheckpoint(self._next)
        for role in launch.workers:
            supervisor.send(role, request)
        for role in launch.workers:
            if not (launch.live and role == SPLATS):
                supervisor.reply(role, request)
        return self._next

    def save(self, state: State) -> None:
        """Take the mission's own part, after `begin`."""
        self._waiting = state
        if not self._launch.live:
            self.commit()

    def commit(self) -> None:
        """Wait for the splat mapper's part. If that is whole, so is the checkpoint."""
        state, self._waiting = self._waiting, None
        if state is not None and self._supervisor.succeeds(SPLATS):
            self.own.save(state)
            self.slot = self._next
