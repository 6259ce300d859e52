"""Runs the robots' missions, with the ideal sensor or the field's, and checks their targets.

    python benchmarks/robots.py TRIAL --out DIR [--seeds N] [--budget S] [--size W H] [--scenes ...]

go2         Ideal: each seed's layout of `room`, and each further scene. No contact, speeds within
            their limits, and 90% of a room mapped.
fr3         Ideal: one start pose for each seed, over the objects in turn. Likewise.
flat        Field: the Go2 in each seed's layout of `flat`. Every room entered, no fault, 3 cm of
            clearance, and a PSNR within 3 dB of the ideal sensor's; the aligned PSNRs are only
            shown. In further scenes, such as `ramp`, no fault and no contact. Add
            --set go2.physics=true for MuJoCo's Go2.
many        Field: short missions of the three robots in turn, a third of them with a person, and
            those first. No contact that the robot caused, and a fault in at most 1%.
calibrated  Field: the FR3 is calibrated from 3° and 2 cm off, to within 0.3° and 3 mm. Then each
            seed's scan touches nothing and maps 90% of its object within 5 mm.

Finished runs in DIR are kept. The exit code is 1 if a target is missed.
"""

import argparse
import json
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from trace_core import poses
from trace_core.errors import MissionFault
from trace_eval.scores.alignment import Aligned, align
from trace_eval.scores.motion import score_motion
from trace_eval.scores.views import Views
from trace_io.splat_file import read_splats
from trace_mapping.tracking import twists
from trace_mission import load_settings, rules, run_mission
from trace_mission.calibrating import calibrate
from trace_mission.config import parse_assignments
from trace_mission.recordings.holdout import aligned_view
from trace_mission.rendering import load_map
from trace_mission.robots import make_robot
from trace_mission.run_folder import RunFolder
from trace_mission.scoring import opened_world, read_track
from trace_robots.platforms.fr3.model import LOWER, UPPER

MIN_COMPLETION, MIN_CLEARANCE, MAX_LOSS_DB, MAX_FAULTS = 0.9, 0.03, 3.0, 0.01
#: Metres and radians: the error of the hand-eye guess, and the most that calibrating may leave.
GUESS, CALIBRATED = (0.02, np.radians(3)), (0.003, np.radians(0.3))
#: Times in states.csv are rounded, so a speed read from them may seem this much over its limit.
ROUNDING = 1.01
FIELD = {"sim.sensor": "field"}
LITTLE_TRAINING = {"mission.view_seconds": 2.0, "surfels.views_per_keyframe": 0}


def settings_of(options):
    width, height = options.size
    common = {"mission.clock": "modelled", "camera.width": width, "camera.height": height}
    return common | parse_assignments(options.set)


def mission(options, name, robot, scene, seed, more=None, config=None, brief=False):
    """Run one mission unless it has ended, and return its metrics with those of its motion.

    A `brief` one keeps neither map nor checkpoint, and begins again if it was cut off.
    """
    chosen = {"robot": robot, "scene": scene, "seed": seed, "budget": options.budget}
    chosen |= {"evaluation.views": options.views} | (more or {}) | settings_of(options)
    chosen |= {"mission.checkpoint_interval": None} if brief else {}
    settings, folder = load_settings(config or options.config, chosen), options.out / name
    saved = folder / "metrics.json"
    if not saved.exists() or json.loads(saved.read_text())["stop_reason"] == rules.INTERRUPTED:
        if brief and folder.exists():
            shutil.rmtree(folder)
        with suppress(MissionFault):
            run_mission(settings, folder, resume=folder.exists(), keep_map=not brief)
    metrics = json.loads(saved.read_text())
    if metrics["stop_reason"] == rules.INTERRUPTED:
        sys.exit(f"{folder} was interrupted; run again to resume it")
    body = make_robot(settings)
    with opened_world(settings, body) as world:
        times, states = read_track(RunFolder(folder), body, world.to_user)
        if metrics["collisions"] is None:  # A mission that ends in a fault is not scored.
            metrics |= score_motion(world, body, states)
    rates = np.diff(states, axis=0) / np.maximum(np.diff(times), 1e-6)[:, None]
    return metrics | {"body": body, "states": states, "rates": rates, "name": name}


def faulted(run):
    return run["stop_reason"].startswith(rules.FAULT)


def contacts(run):
    return run["collisions"] + run.get("person_contacts_by_robot", 0)


def complete(run):
    return (run["completion"] or 0) >= MIN_COMPLETION


def judge(run, passed, *names, **figures):
    """Print a run's line, and return whether it has `passed` and touched nothing."""
    passed = bool(passed) and not contacts(run)
    figures = (
        {"contacts": contacts(run)} | {n: run[n] for n in ("min_clearance_m", *names)} | figures
    )
    shown = ", ".join(f"{name} {x:.3g}" for name, x in figures.items() if x is not None)
    print(
        f"{'pass' if passed else 'FAIL'} {run['name']}: {shown}; {run['stop_reason']}", flush=True
    )
    return passed


def speed_share(run):
    """The largest share of a speed limit that a run has used."""
    return max(
        np.linalg.norm(run["rates"][:, axes], axis=1).max() / speed
        for axes, speed, _ in run["body"].limits
    )


def objects(options):
    scenes = options.scenes or ["tabletop"]
    return [(seed, scenes[seed % len(scenes)]) for seed in options.seeds]


def go2(options):
    rooms = [(seed, f"room:{seed}") for seed in options.seeds]
    for number, (seed, scene) in enumerate(rooms + [(0, scene) for scene in options.scenes]):
        run = mission(options, f"go2-{number}", "go2", scene, seed)
        passed = speed_share(run) <= ROUNDING and (complete(run) or number >= len(rooms))
        yield judge(run, passed and not faulted(run), "completion", speed_share=speed_share(run))


def fr3(options):
    for seed, scene in objects(options):
        run = mission(options, f"fr3-{seed}", "fr3", scene, seed)
        margin = np.minimum(run["states"] - LOWER, UPPER - run["states"]).min()
        passed = speed_share(run) <= ROUNDING and margin >= 0 and complete(run)
        yield judge(run, passed, "completion", speed_share=speed_share(run), joint_margin=margin)


def aligned_psnr(path):
    """On the test views, with each render's pose and exposure fitted as for held-out photos."""
    folder = RunFolder(path)
    settings, saved = folder.read_settings(), load_map(path)
    body = make_robot(settings)
    with opened_world(settings, body) as world:
        centres = poses.transform(poses.invert(world.to_user), read_splats(folder.splats).centres)
        onto = align(centres, world.scene) @ poses.invert(world.to_user)
        views, render = Views(world, body, settings.evaluation), Aligned(saved, onto).render
        return np.mean([aligned_view(view, render).scores["psnr_aligned"] for view in views])


def flat(options):
    for seed in options.seeds:
        run = mission(options, f"flat-{seed}", "go2", f"flat:{seed}", seed, FIELD)
        loss, aligned = None, {}
        if run["psnr"] is not None:
            ideal = mission(options, f"flat-{seed}-ideal", "go2", f"flat:{seed}", seed)
            loss = None if ideal["psnr"] is None else ideal["psnr"] - run["psnr"]
            aligned["psnr_aligned"] = aligned_psnr(options.out / run["name"])
            aligned["ideal_aligned"] = aligned_psnr(options.out / ideal["name"])
        passed = run["rooms_entered"] == run["rooms"] and run["min_clearance_m"] >= MIN_CLEARANCE
        passed &= loss is not None and loss <= MAX_LOSS_DB
        yield judge(run, passed, "rooms_entered", "rooms", "psnr", loss_db=loss, **aligned)
    for number, scene in enumerate(options.scenes):
        run = mission(options, f"scene-{number}", "go2", scene, 0, FIELD)
        yield judge(run, not faulted(run), "path_m", "psnr")


def has_person(seed):
    """Of nine seeds in a row, each robot has three, and one of those has a person."""
    return seed // 3 % 3 == 0


def many(options):
    faults = 0
    for seed in sorted(options.seeds, key=has_person, reverse=True):
        robot, person = ("free", "go2", "fr3")[seed % 3], has_person(seed)
        scene = "tabletop" if robot == "fr3" else ("room", "flat")[seed // 9 % 2]
        more = FIELD | LITTLE_TRAINING | {"sim.person": person, "evaluation.views": 0}
        name = f"many-{seed}-{robot}{'-person' * person}"
        run = mission(options, name, robot, f"{scene}:{seed}", seed, more, brief=True)
        faults += faulted(run)
        yield judge(run, True, "path_m", by_person=run.get("person_contacts_by_person"))
    passed = faults <= MAX_FAULTS * len(options.seeds)
    print(f"{'pass' if passed else 'FAIL'}: {faults} of {len(options.seeds)} end in a fault")
    yield passed


def calibrated(options):
    file, seed = options.out / "calibrated.yaml", options.first_seed
    if not file.exists():
        directions = np.random.default_rng(seed).standard_normal((2, 3))
        error = directions * (GUESS / np.linalg.norm(directions, axis=1))[:, None]
        guess = {"sim.field.true_mounting": poses.to_tum(twists.to_motion(error.ravel())).tolist()}
        chosen = {"robot": "fr3", "seed": seed} | FIELD | guess | settings_of(options)
        calibrate(file, options.config, chosen)
    settings = load_settings(file)
    left = twists.sizes(twists.to_twist(poses.from_tum(np.array(settings.sim.field.true_mounting))))
    late = settings.tracking.image_delay - settings.sim.field.true_delay
    passed = bool((left <= CALIBRATED).all())
    print(
        f"{'pass' if passed else 'FAIL'} calibration: {1000 * left[0]:.1f} mm, "
        f"{np.degrees(left[1]):.2f}° and {1000 * abs(late):.1f} ms off"
    )
    yield passed
    for seed, scene in objects(options):
        run = mission(options, f"scan-{seed}", "fr3", scene, seed, config=file)
        yield judge(run, complete(run), "completion", "accuracy_m")


#: Each trial's number of seeds, seconds of mission and image size.
TRIALS = {
    go2: (10, 300, (256, 144)),
    fr3: (10, 120, (256, 144)),
    flat: (5, 600, (424, 240)),
    many: (200, 60, (106, 60)),
    calibrated: (10, 120, (424, 240)),
}


def main():
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    trials = {trial.__name__: trial for trial in TRIALS}
    parser.add_argument("trial", choices=trials)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--scenes", nargs="*", default=[], help="further scenes, or the objects")
    parser.add_argument("--seeds", type=int, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--budget", type=float, help="seconds of each mission")
    parser.add_argument("--size", type=int, nargs=2, metavar=("W", "H"))
    parser.add_argument("--views", type=int, default=50, help="test views")
    parser.add_argument("--config", type=Path, help="further settings")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()

    trial = trials[options.trial]
    count, budget, size = TRIALS[trial]
    count = count if options.seeds is None else options.seeds
    options.seeds = range(options.first_seed, options.first_seed + count)
    options.budget, options.size = options.budget or budget, options.size or size
    options.out.mkdir(parents=True, exist_ok=True)
    results = list(trial(options))
    print(f"{sum(results)} of {len(results)} pass")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
