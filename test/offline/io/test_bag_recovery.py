"""Bags as recorders leave them. All that is whole is read, what is lost is said, and no file changes."""

import shutil
import sqlite3

import numpy as np
import pytest

from deepdecs.io.bags import open_bag
from deepdecs_ros.errors import InputError
from support import SHARED
from support.recordings import EPOCH, ROWS, assert_walks, boxes, make, read_tracks, write_bag

TIMES = sorted({row[0] for row in ROWS})


def seen(stamp=lambda time: time, received=lambda time: time, times=TIMES):
    """`stamp` and `received` count from EPOCH."""
    for time in times:
        people = [(name, complex(x, y)) for at, name, x, y in ROWS if at == time]
        yield received(time), "/people/detections", boxes(stamp(time), "map", people)


def storage_of(bag):
    return next(path for path in bag.iterdir() if path.suffix != ".yaml")


def read_unchanged(bag):
    before = {path: path.read_bytes() for path in bag.iterdir()}
    tracks = read_tracks(bag)
    assert {path: path.read_bytes() for path in bag.iterdir()} == before
    return tracks


@pytest.mark.parametrize("metadata", ["whole", "lost", "empty"])
@pytest.mark.parametrize(
    ("storage", "compression"), [("MCAP", "FILE"), ("MCAP", "STORAGE"), ("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE")]
)
def test_a_compressed_bag_is_read_whatever_its_metadata(tmp_path, storage, compression, metadata):
    bag = write_bag(tmp_path / "bag", seen(), storage, compression)
    if metadata == "lost":
        (bag / "metadata.yaml").unlink()
    elif metadata == "empty":
        (bag / "metadata.yaml").write_text("")
    assert_walks(read_unchanged(bag), start=EPOCH)


@pytest.mark.parametrize("zeros", [0, 100_000])
@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_bag_that_was_cut_short_gives_all_before_the_cut(tmp_path, storage, zeros, caplog):
    bag = write_bag(tmp_path / "bag", seen(), storage)
    data = storage_of(bag).read_bytes()
    storage_of(bag).write_bytes(data[: len(data) * 3 // 4 // 4096 * 4096] + bytes(zeros))
    tracks = read_unchanged(bag)
    end = tracks.times.max() - EPOCH
    assert 3 < end < 14
    assert set(tracks.positions) == {complex(x, y) for time, _, x, y in ROWS if time < end + 0.01}
    assert "was cut short; read the" in caplog.text


def test_messages_that_are_only_in_the_write_ahead_log_are_read_from_a_copy(tmp_path, caplog):
    database = sqlite3.connect(storage_of(write_bag(tmp_path / "open", seen(), "SQLITE3")), isolation_level=None)
    late = database.execute("SELECT * FROM messages WHERE id > 30").fetchall()
    database.executescript("DELETE FROM messages WHERE id > 30; PRAGMA journal_mode = WAL")
    database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
    bag = shutil.copytree(tmp_path / "open", tmp_path / "power cut #1", ignore=shutil.ignore_patterns("*.yaml"))
    database.close()
    assert_walks(read_unchanged(bag), start=EPOCH)
    assert "together with open.db3-wal" in caplog.text


@pytest.mark.parametrize("suffix", [".mcap", ".db3"])
def test_of_a_split_bag_the_files_that_can_be_read_are(tmp_path, suffix, caplog):
    bag = tmp_path / "bag"
    bag.mkdir()
    for number, times in ((9, TIMES[:70]), (10, TIMES[70:])):
        part = write_bag(tmp_path / str(number), seen(times=times), "MCAP" if suffix == ".mcap" else "SQLITE3")
        storage_of(part).rename(bag / f"bag_{number}{suffix}")
    (bag / f"bag_11{suffix}").touch()
    assert_walks(read_unchanged(bag), start=EPOCH)
    assert f"bag_11{suffix}: cannot be read as a bag" in caplog.text
    with pytest.raises(InputError, match="cannot be read as a bag"):
        read_tracks(bag / f"bag_11{suffix}")


def test_a_simulation_may_begin_at_zero(tmp_path, caplog):
    assert_walks(read_tracks(write_bag(tmp_path / "bag", seen(stamp=lambda time: time - EPOCH))))
    assert not caplog.text


def test_messages_from_before_the_first_clock_are_left_out(tmp_path, caplog):
    early = seen(lambda _: -EPOCH, lambda _: -EPOCH, TIMES[:5])
    later = seen(lambda time: time + 1800 - EPOCH, lambda time: time + 1800 - EPOCH)
    assert_walks(read_tracks(write_bag(tmp_path / "bag", [*early, *later])), start=1800)
    assert "left out 5 message(s) stamped 0" in caplog.text


def test_messages_that_are_never_stamped_follow_the_clock_of_a_slow_simulation(tmp_path, caplog):
    def tick(time):
        clock = make("builtin_interfaces/Time", sec=50 + time)
        return 3 * time, "/clock", make("rosgraph_msgs/Clock", clock=clock)

    entries = [*seen(lambda _: -EPOCH, lambda time: 3 * time), *map(tick, range(16))]
    assert_walks(read_tracks(write_bag(tmp_path / "bag", entries)), start=50)
    assert "count from when they were received" in caplog.text


@pytest.mark.parametrize("name", ["parked.bag", "legs_1.bag"])
def test_a_ros_1_bag_that_was_cut_short_gives_all_before_the_cut(shared, tmp_path, name, caplog):
    whole, cut = SHARED / "cases" / "lidar" / name, tmp_path / "cut.bag.active"
    cut.write_bytes(whole.read_bytes()[: whole.stat().st_size * 3 // 4])

    def scans(path):
        with open_bag(path) as bag:
            topics = [topic for topic, kind in bag.topics.items() if kind.endswith("LaserScan")]
            return [(one.time, one.message.ranges.tobytes()) for one in bag.messages(topics)]

    every, saved = scans(whole), scans(cut)
    assert 0.4 * len(every) < len(saved) < len(every)
    assert sorted(saved) == sorted(every)[: len(saved)]
    assert "was cut short" in caplog.text


def test_a_ros_1_bag_is_read(shared):
    with open_bag(SHARED / "cases" / "lidar" / "parked.bag") as bag:
        scans = [recorded.message for recorded in bag.messages([bag.find("scan")])]
    assert scans[-1].header.stamp.sec - scans[0].header.stamp.sec == pytest.approx(126, abs=1)
    assert np.degrees(scans[0].angle_max - scans[0].angle_min) == pytest.approx(180, abs=1)
