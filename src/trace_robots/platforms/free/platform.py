"""The free camera exists in simulation only."""

from typing import Any

from trace_core.platform import Platform
from trace_robots.platforms.free.model import FreeCamera


class FreeCameraPlatform(Platform):
    def robot(self, settings: Any) -> FreeCamera:
        return FreeCamera(settings.free)
