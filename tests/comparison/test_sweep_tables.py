import csv

import pytest
from comparison.stored_runs import store_run

from trace_core.errors import InputError
from trace_eval.bench import protocols
from trace_eval.bench.command import bench
from trace_eval.bench.outputs import write_outputs


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def sweep_of(scenes, planners=("trace", "activegs"), seeds=3, name="small"):
    protocol = protocols.choose(name, scenes, None, None).varied(list(planners), seeds)
    return protocol, protocol.jobs({})


@pytest.fixture(scope="module")
def summed(tmp_path_factory):
    """On `room`, activegs is 1, 2 and 3 dB behind. On `flat` it is 4 behind, and one run failed."""
    out = tmp_path_factory.mktemp("sweep")
    protocol, jobs = sweep_of(["room", "flat"])
    for job in jobs:
        psnr = {"room": 30, "flat": 20}[job.scene] + 2 * job.seed
        if job.planner == "activegs":
            psnr -= job.seed + 1 if job.scene == "room" else 4
        if (job.scene, job.planner, job.seed) == ("flat", "activegs", 2):
            job.folder(out).mkdir(parents=True)
            (job.folder(out) / "error.txt").write_text("failed: out of memory\n")
        else:
            store_run(job.folder(out), job.settings, psnr=psnr, collisions=job.seed)
    assert write_outputs(out, protocol, jobs) == 1
    return out


def test_means_spreads_and_paired_differences(summed):
    table = {(r["scene"], r["planner"], r["figure"]): r for r in rows(summed / "summary.csv")}

    def figures(scene):
        row = table[scene, "activegs", "psnr"]
        keys = "mean", "sd", "seeds", "difference", "difference_sd", "pairs", "unfinished"
        return [float(row[key]) for key in keys]

    assert figures("room") == pytest.approx([30, 1, 3, -2, 1, 3, 0])
    assert figures("flat") == pytest.approx([17, 2**0.5, 2, -4, 0, 2, 1])
    # The third seed has no `flat`, so its good `room` must not lift the mean.
    assert figures("All scenes")[:4] == pytest.approx([23.25, 1.5 / 2**0.5, 2, -2.8])
    assert table["room", "trace", "lpips"]["mean"] == ""


def test_a_failed_run_shows_everywhere(summed):
    summary = (summed / "summary.md").read_text()
    assert "| flat, activegs, seed 2 | failed: out of memory |" in summary
    assert "| activegs | 2/3, 1 failed | 17.00 ± 1.41 | 1 |" in summary
    assert "| room | activegs | 3/3 | -2.00 ± 1.00 | 0 |" in summary
    assert [row["status"] for row in rows(summed / "runs.csv")].count("done") == 11
    assert "2/3, 1 failed" in (summed / "report.html").read_text()
    for plot in "psnr", "psnr-differences", "quality-room":
        assert f"(plots/{plot}.svg)" in summary and (summed / "plots" / f"{plot}.svg").is_file()


def test_names_stay_text_in_csv_and_markdown(tmp_path):
    names = ["=1+1.ply", " @a.ply", "-b;=c.ply", "+$x^$|[y](z)<i>\n.ply"]
    protocol, jobs = sweep_of(names, ["trace"], 1)
    assert len({job.folder(tmp_path) for job in jobs}) == len(names)
    store_run(jobs[3].folder(tmp_path), jobs[3].settings, psnr=20.0)
    write_outputs(tmp_path, protocol, jobs)
    written = [row["scene"] for row in rows(tmp_path / "runs.csv")]
    assert written == ["'=1+1.ply", "' @a.ply", "'-b;'=c.ply", f"'{names[3]}"]
    assert rows(tmp_path / "quality.csv")[0]["scene"] == written[3]
    assert r"## +\$x^\$\|\[y\](z)&lt;i&gt; .ply" in (tmp_path / "summary.md").read_text()


def test_the_papers_figures_stand_beside_the_measured_ones(tmp_path):
    for name, scene in ("paper-rooms", "room"), ("fr3-trial", "tabletop"):
        protocol, jobs = sweep_of([scene], ["trace-paper", "activegs"], 2, name)
        for job in jobs:
            ours = job.planner == "trace-paper"
            touched = 0 if ours else job.seed
            store_run(job.folder(tmp_path / name), job.settings, psnr=30 + ours, collisions=touched)
        write_outputs(tmp_path / name, protocol, jobs)
    rooms, arm = ((path / "summary.md").read_text() for path in sorted(tmp_path.iterdir())[::-1])
    assert "| trace-paper − activegs | 2/2 | +1.00 ± 0.00 | +1.5 |" in rooms
    assert "| activegs | 2/2 | 1/2 | 0/10 |" in arm


@pytest.fixture
def replica(tmp_path):
    for name in protocols.REPLICA_SCENES:
        scene = tmp_path / "replica" / f"{name[:-1]}_{name[-1]}"
        scene.mkdir(parents=True)
        (scene / "mesh.ply").touch()
    return tmp_path / "replica"


def test_the_paper_protocol_is_the_published_one(replica):
    (replica / "room_2" / "mesh.ply").rename(replica / "room2_mesh.ply")
    jobs = protocols.choose("paper", [], replica, None).varied(["trace-paper"], None).jobs({})
    assert len(jobs) == 8 * 5 and {job.settings.mission.seed for job in jobs} == set(range(5))
    for job in jobs:
        settings = job.settings
        assert (settings.evaluation.views, settings.camera.width) == (1000, 512)
        assert (settings.mission.preset, settings.mission.budget) == ("paper", 300)
        assert settings.planner.paper.hard_cut == (job.scene in ("office3", "room0", "hotel0"))


def test_the_small_protocol_and_what_overrides_it(tmp_path):
    protocol = protocols.choose("small", [], None, tmp_path / "shop.glb")
    budgets = {job.scene: job.settings.mission.budget for job in protocol.jobs({})}
    assert budgets == {"room": 100, "bookstore": 100, "flat": 300}
    assert len(protocol.planners) == 11 and protocol.seeds == 3
    job = protocol.varied(["frontier"], 1).jobs({"mission.horizons": 2})[1]
    assert (job.settings.mission.budget, job.settings.camera.width) == (None, 256)
    assert "bookstore is left out" in protocols.choose("small", [], None, None).note


def test_a_missing_replica_scene_is_named_before_any_run(replica, tmp_path):
    (replica / "office_3" / "mesh.ply").unlink()
    with pytest.raises(InputError, match=r"lacks office3 \(office_3/mesh.ply\)$"):
        bench(tmp_path / "out", "paper", replica)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"protocol": "huge"}, "unknown protocol 'huge'"),
        ({"protocol": "paper"}, "needs --replica"),
        ({"planners": "trace,activgs"}, "unknown planner 'activgs'"),
        ({"seeds": 10**9}, "1 to 10,000 runs"),
        ({"budget": -1}, "mission.budget"),
        ({"scenes": ["nowhere.ply"], "planners": "frontier"}, "nowhere.ply"),
        ({"protocol": "go2-trial", "planners": "naruto"}, "cannot move the robot go2"),
    ],
)
def test_bad_input_starts_nothing(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        bench(tmp_path / "out", **flags)
    assert not (tmp_path / "out").exists()


def test_other_results_are_not_overwritten(summed, tmp_path):
    before = (summed / "summary.md").read_text()
    with pytest.raises(InputError, match="holds a run with other settings"):
        bench(summed, planners="trace", budget=5)
    assert (summed / "summary.md").read_text() == before
    (tmp_path / "report.html").touch()
    with pytest.raises(InputError, match="holds files, but no sweep"):
        bench(tmp_path, planners="trace")
