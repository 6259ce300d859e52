"""What a sweep runs: the protocols, and the missions that each stands for."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from trace_core.errors import InputError
from trace_mission.config import Layer, load_settings
from trace_mission.settings import Settings
from trace_planner.baselines.settings import NAMES as _BASELINES
from trace_planner.registry import planner_names

MAX_RUNS = 10_000

REPLICA_SCENES = ("office0", "office2", "office3", "office4", "room0", "room1", "room2", "hotel0")
_LARGE_SCENES = ("office3", "room0", "hotel0")
_LARGE: Layer = {"planner.paper.translation_weight": 1, "planner.paper.hard_cut": True}


class SceneEntry(NamedTuple):
    name: str  #: as the tables show it
    source: str  #: a built-in scene or a file
    settings: Layer


class Claim(NamedTuple):
    """The paper's PSNR of one planner minus another's, in dB."""

    planner: str
    reference: str
    difference: float


@dataclass(frozen=True)
class Job:
    """One mission of a sweep."""

    scene: str
    planner: str
    seed: int
    settings: Settings

    def folder(self, out: Path) -> Path:
        return out / "runs" / file_name(self.scene) / file_name(self.planner) / f"seed-{self.seed}"

    def __str__(self) -> str:
        return f"{self.scene}, {self.planner}, seed {self.seed}"


@dataclass(frozen=True)
class Protocol:
    """Every planner on every scene with every seed. The first planner is the reference."""

    name: str
    scenes: tuple[SceneEntry, ...]
    planners: tuple[str, ...]
    seeds: int
    settings: Layer
    claims: tuple[Claim, ...] = ()
    #: Missions without contact that the paper reports, by planner.
    contact_free: dict[str, str] = field(default_factory=dict)
    note: str = ""

    def varied(self, planners: list[str] | None, seeds: int | None) -> Protocol:
        """The same with other planners or another number of seeds, where they are given."""
        names, known = self.planners if planners is None else planners, planner_names()
        for name in names or [""]:
            if name not in known:
                raise InputError(f"unknown planner {name!r}; choose among {', '.join(known)}")
        seeds = self.seeds if seeds is None else seeds
        if not 0 < seeds * len(names) * len(self.scenes) <= MAX_RUNS:
            raise InputError(f"--seeds is {seeds}: a sweep has 1 to {MAX_RUNS:,} runs")
        return replace(self, planners=tuple(dict.fromkeys(names)), seeds=seeds)

    def jobs(self, chosen: Layer) -> list[Job]:
        """The missions, with the user's `chosen` settings above the protocol's."""
        if chosen.get("mission.horizons") is not None:
            chosen = {"mission.budget": None} | chosen
        jobs = []
        for scene in self.scenes:
            for planner in self.planners:
                own = {"mission.scene": scene.source, "planner.name": planner}
                shared = load_settings(None, _SWEEP | self.settings | scene.settings | chosen | own)
                for seed in range(self.seeds):
                    mission = shared.mission.model_copy(update={"seed": seed})
                    settings = shared.model_copy(update={"mission": mission})
                    jobs.append(Job(scene.name, planner, seed, settings))
        # Seed by seed, so that a sweep that is cut short has whole tables.
        return sorted(jobs, key=lambda job: job.seed)

    def drawn_by(self, backend: str) -> Protocol:
        """The same, with a note if that `sim.backend` does not give the paper's images."""
        from trace_sim_bridge.habitat.client import has_ptex

        meshes = {s.name: Path(s.source) for s in self.scenes if s.source.endswith("mesh.ply")}
        if self.name != "paper" or not meshes:
            return self
        if backend != "habitat":
            how = "ray cast from vertex colours (sim.backend=habitat draws Replica's textures)"
        elif bare := [name for name, path in meshes.items() if not has_ptex(path)]:
            how = f"drawn from vertex colours in {', '.join(bare)}, for want of a textures folder"
        else:
            return self
        return replace(self, note=f"Frames are {how}, so PSNR is not comparable with the paper's.")


def choose(name: str, own: list[str], replica: Path | None, bookstore: Path | None) -> Protocol:
    """The protocol called `name`, on the user's `own` scenes if there are any."""
    if name not in _PROTOCOLS:
        raise InputError(f"unknown protocol {name!r}; choose one of {', '.join(_PROTOCOLS)}")
    for flag, given, owner in ("--replica", replica, "paper"), ("--bookstore", bookstore, "small"):
        if given and (own or name != owner):
            raise InputError(f"{flag} belongs to --protocol {owner}, without --scene")
    protocol = _PROTOCOLS[name]
    if own:
        return replace(protocol, scenes=_own_scenes(own, protocol.scenes))
    if name == "paper":
        return replace(protocol, scenes=_replica_scenes(replica))
    if name == "small" and bookstore:
        shop = SceneEntry(
            "bookstore", str(bookstore.absolute()), {"mission.start": (0.3, 1.4, 1.2)}
        )
        return replace(protocol, scenes=(*protocol.scenes, shop))
    if name == "small":
        return replace(protocol, note="The bookstore is left out, as --bookstore was not given.")
    return protocol


def file_name(name: str) -> str:
    """A file name of its own for any name."""
    plain = re.sub(r"[^a-z0-9_-]+", "-", name.lower()).strip("-")[:60]
    digest = hashlib.sha256(name.encode(errors="surrogateescape")).hexdigest()[:6]
    return plain if plain == name else f"{plain}-{digest}".lstrip("-")


def _own_scenes(sources: list[str], standard: tuple[SceneEntry, ...]) -> tuple[SceneEntry, ...]:
    """Scenes named after their files, or after their paths where two files share a name."""
    settings = {scene.source.partition(":")[0]: scene.settings for scene in standard}
    sources = list(dict.fromkeys(sources))
    counts = Counter(Path(source).name for source in sources)
    return tuple(
        SceneEntry(
            Path(source).name if counts[Path(source).name] == 1 else source,
            source,
            settings.get(source.partition(":")[0], {}),
        )
        for source in sources
    )


def _replica_scenes(folder: Path | None) -> tuple[SceneEntry, ...]:
    if folder is None:
        raise InputError("--protocol paper needs --replica DIR, your own copy of Replica")
    if not folder.is_dir():
        raise InputError(f"--replica {folder} is not a folder")
    scenes, missing = [], []
    for name in REPLICA_SCENES:
        official = f"{name[:-1]}_{name[-1]}"
        places = f"{official}/mesh.ply", f"{name}/mesh.ply", f"{name}_mesh.ply"
        if found := [folder / place for place in places if (folder / place).is_file()]:
            scenes.append(SceneEntry(name, str(found[0]), _LARGE if name in _LARGE_SCENES else {}))
        else:
            missing.append(f"{name} ({places[0]})")
    if missing:
        raise InputError(f"the Replica folder {folder} lacks {', '.join(missing)}")
    return tuple(scenes)


def _built_in(*names: str) -> tuple[SceneEntry, ...]:
    return tuple(SceneEntry(name, name, {}) for name in names)


_SWEEP: Layer = {"mission.clock": "modelled", "mission.checkpoint_interval": None}
_SMALL: Layer = {"camera.width": 256, "camera.height": 256, "evaluation.views": 100}
_PAPER: Layer = {"mission.preset": "paper", "mission.budget": 300}
_TRIAL: Layer = {"camera.width": 256, "camera.height": 144, "gate.enabled": False}
_ABLATION = ("trace-paper", "kernel-es", "kernel-es-nogaze", *_BASELINES[:3])
_CLAIMS = (
    Claim("trace-paper", "activegs", 1.5),
    Claim("activegs-random", "activegs", 0.08),
    Claim("activegs-uniform", "activegs", -1.7),
    Claim("kernel-es", "trace-paper", -2.1),
    Claim("kernel-es-nogaze", "trace-paper", -2.1),
)

_PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        Protocol(
            "small",
            (*_built_in("room"), SceneEntry("flat", "flat", {"mission.budget": 300})),
            ("trace", "coverage", *_ABLATION, *_BASELINES[3:]),
            seeds=3,
            settings=_SMALL | {"mission.budget": 100},
        ),
        Protocol("paper", (), (*_ABLATION, "fisherrf", "naruto"), 5, _PAPER, _CLAIMS),
        Protocol(
            "paper-rooms",
            _built_in("room:1", "room:2", "room:3"),
            _ABLATION,
            seeds=1,
            settings=_PAPER | _SMALL,
            claims=_CLAIMS,
        ),
        Protocol(
            "fr3-trial",
            _built_in("tabletop"),
            ("trace", "trace-paper", "activegs"),
            seeds=10,
            settings=_TRIAL
            | {"mission.robot": "fr3", "mission.budget": 60, "planner.baselines.safe_paths": False},
            contact_free={"trace": "10/10", "trace-paper": "10/10", "activegs": "0/10"},
        ),
        Protocol(
            "go2-trial",
            _built_in("room"),
            ("trace", "trace-paper", "activegs"),
            seeds=3,
            settings=_TRIAL | {"mission.robot": "go2", "mission.budget": 300},
        ),
    )
}
