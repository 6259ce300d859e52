"""Settings of the evaluation."""

from typing import Literal

from pydantic import Field

from trace_core.settings import Group, Profiles


class EvaluationSettings(Group):
    """How a simulated mission is scored."""

    views: int = Field(100, ge=0, le=10_000, description="Test views; 0 skips the evaluation.")
    protocol: Literal["reachable", "paper"] = Field(
        "reachable",
        description="Score what the robot could see, or everything, as the paper does.",
    )
    samples: int = Field(
        100_000, ge=1000, le=5_000_000, description="Points drawn on each mesh to compare them."
    )
    tolerance: float = Field(
        0.02, gt=0, description="True surface within this many metres of the mesh is complete."
    )
    lpips: bool = Field(True, description="Also score LPIPS, if it and its weights are installed.")


PROFILES: Profiles = {
    "paper": {"evaluation": {"views": 1000, "protocol": "paper", "samples": 500_000}},
}
