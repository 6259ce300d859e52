from dataclasses import replace

import numpy as np
import pytest
from recordings.bagging import COLOR, DEPTH, MOUNTING, write_bag
from recordings.footage import assert_same, footage, opened, units

from trace_core import poses
from trace_core.errors import InputError

FRAMES = footage()


@pytest.mark.parametrize(
    ("container", "compression", "options"),
    [
        ("bag", None, {}),
        ("bag", "BZ2", {"source": "odometry"}),
        ("bag", "LZ4", {"source": "pose", "compressed": True}),
        ("db3", None, {"compressed": True}),
        ("db3", "MESSAGE", {"source": "pose"}),
        ("db3", "FILE", {"source": "odometry"}),
        ("mcap", None, {}),
        ("mcap", "STORAGE", {"source": "odometry", "compressed": True}),
    ],
)
def test_a_bag_gives_the_same_frames_as_a_folder(tmp_path, container, compression, options):
    file = write_bag(tmp_path, container, FRAMES, compression, **options)
    for path in (file, file.parent):
        recording = opened(path)
        assert_same(recording, FRAMES)
        assert recording.losses() == {}
    assert [frame.time for _, frame in recording.frames()] == pytest.approx(
        [f.time for f in FRAMES]
    )


@pytest.mark.parametrize(
    ("container", "compression"), [("bag", None), ("bag", "LZ4"), ("db3", None), ("mcap", None)]
)
def test_a_bag_cut_short_keeps_what_came_before(tmp_path, container, compression):
    file = write_bag(tmp_path, container, FRAMES, compression)
    file.write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    recording = opened(file)
    count = len(list(recording.frames()))
    assert 7 <= count <= 8
    assert_same(recording, FRAMES[:count])
    assert recording.losses()["bag files that are cut short or damaged"] == 1


def test_the_parts_of_a_split_bag_are_joined_in_order(tmp_path):
    for number, part in ((2, FRAMES[:5]), (10, FRAMES[5:])):
        write_bag(tmp_path, "bag", part).rename(tmp_path / f"walk_{number}.BAG")
    assert_same(opened(tmp_path), FRAMES)
    write_bag(tmp_path, "bag", FRAMES[:1])
    with pytest.raises(InputError, match="several bags"):
        opened(tmp_path)


def test_a_bad_image_or_pose_costs_one_frame(tmp_path):
    def spoil(messages, stream):
        image = [message for topic, message in stream if topic == COLOR][3]
        image.data = image.data[:100]
        return stream

    frames = [*FRAMES[:6], replace(FRAMES[6], pose=np.full((4, 4), np.nan)), *FRAMES[7:]]
    recording = opened(write_bag(tmp_path, "mcap", frames, edit=spoil))
    assert_same(recording, FRAMES, without=(3, 6))
    assert sum(recording.losses().values()) == 2


def test_ambiguous_topics_are_listed_and_others_resolved(tmp_path):
    def crowd(messages, stream):
        frame = FRAMES[0]
        yield "/camera/depth/image_rect_raw", messages.image(1, units(frame), "16UC1", "depth")
        yield "/camera/infra1/image_rect_raw", messages.image(1, frame.color[..., 0], "mono8")
        yield "/rear/image_raw", messages.image(1, frame.color, "rgb8", "rear")
        yield from stream

    file = write_bag(tmp_path, "db3", FRAMES, edit=crowd)
    with pytest.raises(InputError, match=f"among {COLOR}, /rear/image_raw with .*color_topic"):
        opened(file)
    with pytest.raises(InputError, match=f"no topic '/typo'; the bag has {DEPTH}"):
        opened(file, color_topic="/typo")
    assert_same(opened(file, color_topic=COLOR), FRAMES)


def test_unaligned_depth_is_refused(tmp_path):
    def unalign(messages, stream):
        for topic, message in stream:
            if topic == DEPTH:
                message.header.frame_id = "camera_depth_optical_frame"
        return stream

    recording = opened(write_bag(tmp_path, "bag", FRAMES[:2], edit=unalign))
    assert list(recording.frames()) == []
    assert "align_depth.enable" in recording.describe_losses()


def test_odometry_without_a_link_to_the_camera_asks_for_the_mounting(tmp_path):
    file = write_bag(tmp_path, "bag", FRAMES, edit=lambda _, stream: stream[1:], source="odometry")
    with pytest.raises(InputError, match=r"'base'.*recording\.mounting"):
        opened(file)
    assert_same(opened(file, mounting=tuple(poses.to_tum(MOUNTING)), pose_axes="body"), FRAMES)


def test_poses_on_another_clock_are_reported(tmp_path):
    def shift(messages, stream):
        for topic, message in stream:
            if topic == "/pose":
                message.header.stamp.sec += 5000
        return stream

    recording = opened(write_bag(tmp_path, "bag", FRAMES, edit=shift, source="pose"))
    assert recording.poses() == {}
    assert "100.000 s; the poses run from 5100.000 to 5101.100 s" in recording.describe_losses()


def test_a_looping_bag_is_read_and_its_jump_reported(tmp_path):
    recording = opened(write_bag(tmp_path, "bag", FRAMES[:4] * 2))
    assert_same(recording, FRAMES[:4] * 2)
    assert recording.losses() == {"times that the images' stamps jump back": 1}
