import re
import runpy
from pathlib import Path

import pytest

from trace_core.errors import InputError
from trace_mission.config import FIELDS, flatten, load_settings, parse_assignments, to_yaml
from trace_mission.settings import ALL_PROFILES
from trace_robots.platforms.registry import BUILT_IN

ROOT = Path(__file__).parents[2]


def written(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "settings.yaml"
    path.write_bytes(text.encode(encoding))
    return path


def test_a_ground_robots_keyframes_allow_for_the_noise_that_its_voxels_do():
    def noise(robot, **surfels):
        chosen = {"robot": robot, "tracking.depth_noise": 0.008, "surfels": surfels}
        return load_settings(overrides=chosen, real=True).surfels.stereo_noise

    assert (noise("go2"), noise("go2", stereo_noise=0), noise("free")) == (0.008, 0, 0)


def test_later_layers_win(tmp_path):
    assert load_settings().camera.near == 0.1
    assert load_settings(overrides={"robot": "go2"}).camera.near == 0.3
    assert load_settings(overrides={"robot": "go2", "preset": "paper"}).camera.near == 0
    file = written(tmp_path, "mission: {robot: go2}\ncamera: {near: 0.2, far: 3}")
    camera = load_settings(file, {"camera.far": 4}).camera
    assert (camera.fov_x_deg, camera.near, camera.far) == (69, 0.2, 4)


def test_real_sensors_and_one_view_planners_have_their_profiles():
    assert not load_settings().tracking.correct_poses
    assert load_settings(real=True).tracking.correct_poses
    assert load_settings(overrides={"preset": "paper"}).mission.barren_horizons == 5
    one_view = load_settings(overrides={"preset": "paper", "planner": "activegs"})
    assert one_view.mission.barren_horizons == 50


@pytest.mark.parametrize("robot", ["free", "go2", "fr3"])
def test_the_papers_preset_has_the_papers_planner_unless_another_is_named(tmp_path, robot):
    paper = {"preset": "paper", "robot": robot}
    assert load_settings(overrides=paper).planner.name == "trace-paper"
    assert load_settings(overrides=paper | {"planner": "trace"}).planner.name == "trace"
    stored = written(tmp_path, "planner: {name: trace}")
    assert load_settings(overrides=paper, base=stored).planner.name == "trace"


def test_horizons_alone_lift_the_budget(tmp_path):
    assert load_settings().mission.budget == 300
    assert load_settings(overrides={"horizons": 3}).mission.budget is None
    assert load_settings(overrides={"horizons": 3, "budget": 9}).mission.budget == 9
    assert load_settings(written(tmp_path, "budget: 9"), {"horizons": 3}).mission.budget is None
    assert load_settings(written(tmp_path, "horizons: 3"), {"budget": 9}).mission.budget == 9


@pytest.mark.parametrize("robot", ["free", "go2", "fr3"])
@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("real", [False, True])
def test_saved_settings_read_back_the_same(tmp_path, robot, preset, real):
    chosen = {"robot": robot, "preset": preset, "horizons": 2, "budget": 7, "start": "-1,2e-7,3"}
    settings = load_settings(overrides={**chosen, "scene": "<é> 1: #.ply"}, real=real)
    assert settings.mission.start == (-1, 2e-7, 3)
    assert settings.mission.scene == str(Path.cwd() / "<é> 1: #.ply")
    assert load_settings(written(tmp_path, to_yaml(settings))) == settings


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("mission:\r\n  budget: 15\r\n  start: [1, 2, 3]\r\n", "utf-8-sig"),
        ("mission:\n\tbudget:\t1.5e1\n\n\tstart: 1,2,3\n", "utf-16"),
        ("# für später\nmission:\n  budget: 15\n\tstart: [1, 2, 3]\n", "cp1252"),
        ("budget:\xa015\nstart: [1, 2, 3]", "utf-8"),
        ("My settings\n\nmission.budget: 15e0\nstart: 1 2 3\n", "utf-8"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    expected = load_settings(overrides={"budget": 15, "start": (1, 2, 3)})
    assert load_settings(written(tmp_path, text, encoding)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("camera: {widht: 3}", "unknown setting 'camera.widht': did you mean camera.width"),
        ("width: 64", "did you mean camera.width"),
        ("camera: {width: 3}", "camera.width is 3: should be greater than or equal to 16"),
        ("budget: .nan", "mission.budget is nan: should be a finite number"),
        ("budget: yes", "mission.budget is True"),
        ("start: 1,2", "mission.start is ['1', '2']: has too few values"),
        ("box: [0, 0, 0, 1, -1, 1]", "below its upper bound"),
        ("robot: spot", "or a platform of yours"),
        ("seed: 1\nseed: 2", "line 2 gives seed a second time"),
        ("a: &a [1, 1]\nb: [*a, *a]", "aliases"),
        ("seed: [1", "line 1 is not valid YAML"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
        ("- 1", "must hold settings"),
        ("[" * 5000, "not valid YAML"),
        ("#" * 300_000, "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_settings_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load_settings(written(tmp_path, text))


def test_a_name_in_an_unknown_encoding_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_settings(written(tmp_path, "scene: café.ply", "cp1252"))


def test_assignments_are_yaml_values():
    layer = parse_assignments(["free.turn_rate=null", "gate.enabled=false", "seed=4", "up=y"])
    settings = load_settings(overrides=layer)
    assert (settings.free.turn_rate, settings.gate.enabled) == (None, False)
    assert (settings.mission.seed, settings.mission.up) == (4, "y")
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_assignments(["seed"])


def test_profiles_name_real_settings_and_known_profiles():
    for profiles in ALL_PROFILES:
        assert set(profiles) <= {
            "paper",
            "paper-one-view",
            "real",
            "field",
            "calibration",
            *BUILT_IN,
            *(f"{sensor}-{name}" for name in BUILT_IN for sensor in ("real", "field")),
        }
        for profile in profiles.values():
            load_settings(overrides=flatten(profile))


def test_every_setting_is_described_and_read_somewhere():
    source = "\n".join(path.read_text() for path in (ROOT / "src").rglob("*.py"))
    read = set(re.findall(r"\.(\w+)\b", source))
    assert [key for key in FIELDS if key.rpartition(".")[2] not in read] == []
    assert [key for key, field in FIELDS.items() if not field.description] == []


def test_a_users_platform_is_named_without_being_imported():
    assert load_settings(overrides={"robot": "no.such:Rover"}).mission.robot == "no.such:Rover"


def test_a_stored_run_keeps_its_body_sizes():
    stored = load_settings(base=ROOT / "tests/mission/format1/run/config.yaml")
    for settings, sizes in (
        (stored, (0.7, 0.31, 0.4, 0.06)),
        (load_settings(), (0.84, 0.52, 0.45, 0.11)),
    ):
        go2 = settings.go2
        assert (go2.length, go2.width, go2.height, settings.fr3.camera_radius) == sizes


def test_the_settings_page_gives_defaults_bounds_and_profiles():
    page = runpy.run_path(str(ROOT / "scripts" / "settings_page.py"))["page"]()
    assert len(re.findall(r"^- `\w+=", page, re.MULTILINE)) == len(FIELDS)
    for text in "`far=5` (0,50]: ", "`near=0.1` [0,∞): ", "(measured/modelled)", "`camera.far=1.5`":
        assert text in page


def test_the_settings_page_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "settings_page.py"))
    current = script["PAGE"].read_text("utf-8") == script["page"]()
    assert current, "run: python scripts/settings_page.py"
