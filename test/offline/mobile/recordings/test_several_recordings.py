"""Several files and days, working hours, and what the recorder did not see."""

import cmath
from datetime import UTC, datetime

import numpy as np
import pytest

from deepdecs.api.studies import load_study
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.blocks import split
from deepdecs_ros.sim.site import Site
from support.command import deepdecs
from support.recordings import EPOCH, ROWS, assert_walks, boxes, odometry, pose, poses, read_tracks, tf, write_bag

HOUR, DAY = 3600, 86_400
MONDAY = datetime(2024, 7, 1, tzinfo=UTC).timestamp()
WORLD = World(speed=1, radius=0.3, agent_radius=0.3, leg=4)
ROBOT = ["--speed", 1, "--radius", 0.3, "--agent-radius", 0.3, "--latency", 0.2, "--deceleration", 1]


def day(start, hours=2.0, seed=0, seen=lambda _: True):
    """A table of someone every two minutes, from `start` on, who crosses a hall of 12 × 12 m in 10 s."""
    random, lines = np.random.default_rng(seed), ["time,id,x,y"]
    for person, time in enumerate(np.linspace(start, start + hours * HOUR - 10, round(hours * 30))):
        across = 1j ** random.integers(4) * np.linspace(
            -6 + random.uniform(-6, 6) * 1j, 6 + random.uniform(-6, 6) * 1j, 21
        )
        lines += [f"{time + n / 2},{person},{at.real:.3f},{at.imag:.3f}" for n, at in enumerate(across) if seen(at)]
    return "\n".join(lines) + "\n"


@pytest.fixture
def week(write):
    """Three days from 08:00 to 10:00, in which the ids start afresh."""
    write("days/README.txt", "Recorded in the hall.")
    return [write(f"days/day_{n + 9}.csv", day(MONDAY + n * DAY + 8 * HOUR, seed=n)) for n in range(3)]


def test_files_a_folder_a_pattern_and_one_long_table_are_alike(week, write):
    long_table = write("all.csv", "".join(path.read_text() for path in week))
    for given in (week, week[::-1], week[0].parent, week[0].parent / "day_*.csv", [*week, week[0]], long_table):
        tracks = read_tracks(given)
        assert (tracks.count, tracks.watch.day_names) == (180, ["2024-07-01", "2024-07-02", "2024-07-03"])
        np.testing.assert_allclose(
            tracks.watch.periods - MONDAY, [[n * DAY + 8 * HOUR, n * DAY + 10 * HOUR] for n in range(3)]
        )


def test_no_leg_is_driven_at_night_and_every_part_has_its_share_of_every_day(week):
    tracks = read_tracks(week)
    for part in split(tracks, WORLD, np.random.default_rng(0)).values():
        days, times = np.divmod(Site.for_validating(WORLD, tracks, part, [0]).legs(3000).ready / 10 - MONDAY, DAY)
        assert 8 * HOUR <= times.min() < times.max() <= 10 * HOUR + 1
        assert np.bincount(days.astype(int)) == pytest.approx([1000] * 3, rel=0.25)


def test_clocks_that_start_afresh_are_days_of_their_own_and_alike_notes_are_one(write, caplog):
    tracks = read_tracks([write(f"{n}.csv", day(0.5, seed=n) + "9,1,,\n" * (n + 1)) for n in range(3)])
    assert (tracks.count, tracks.watch.seconds, tracks.watch.day_names) == (180, 6 * HOUR, ["0.csv", "1.csv", "2.csv"])
    assert ["likewise 2 more" in note for note in caplog.messages if "no x or y" in note] == [True]


@pytest.mark.parametrize("names", [("1", "2"), ("am", "pm")])
def test_sessions_in_one_table_are_not_laid_over_one_another(write, names):
    rows = [f"{name},{row}\n" for seed, name in enumerate(names) for row in day(0.5, seed=seed).splitlines()[1:]]
    tracks = read_tracks(write("all.csv", "session_id,time,id,x,y\n" + "".join(rows)))
    assert (tracks.count, tracks.watch.seconds, len(tracks.watch.day_names)) == (120, 4 * HOUR, 2)


def test_a_file_for_each_person_is_one_scene(write):
    rows = {name: [f"{time},1,{x},{y}\n" for time, n, x, y in ROWS if n == name] for name in (7, 3, 12)}
    assert_walks(read_tracks([write(f"p{name}.csv", "t,id,x,y\n" + "".join(own)) for name, own in rows.items()]))


def test_a_folder_of_bags(tmp_path):
    for number in range(2):
        moments = sorted({row[0] for row in ROWS})
        people = {at: [(name, complex(x, y)) for time, name, x, y in ROWS if time == at] for at in moments}
        write_bag(
            tmp_path / f"bag{number}", [(at, "/seen", boxes(at + number * DAY, "map", people[at])) for at in moments]
        )
    watch = read_tracks(tmp_path).watch
    np.testing.assert_allclose(watch.periods - EPOCH, [[0, 15], [DAY, DAY + 15]])


def test_a_night_shift_is_one_day_and_a_lunch_break_does_not_part_one(write):
    nights = [write(f"n{n}.csv", day(MONDAY + n * DAY + 22 * HOUR, hours=4)) for n in range(2)]
    assert read_tracks(nights).watch.days.tolist() == [0, 1]
    halves = read_tracks(write("day.csv", day(MONDAY + 9 * HOUR) + day(MONDAY + 13 * HOUR))).watch
    assert (halves.days.tolist(), halves.seconds) == ([0, 0], 4 * HOUR)


def test_a_recording_round_the_clock_is_cut_into_days_and_keeps_to_the_working_hours(write):
    table = write("all.csv", day(MONDAY, hours=72))
    assert read_tracks(table).watch.day_names == ["2024-07-01", "2024-07-02", "2024-07-03"]
    watch = read_tracks(table, TrackOptions(hours=("9-12", "13:00-17:30"), timezone="Europe/Berlin")).watch
    assert ((watch.periods - MONDAY) % DAY / HOUR).tolist() == [[7, 10], [11, 15.5]] * 3
    assert watch.days.tolist() == [0, 0, 1, 1, 2, 2]
    with pytest.raises(InputError, match="tell no time of day"):
        read_tracks(write("bare.csv", day(0.5)), TrackOptions(hours=("0-1",)))


def test_a_stray_stamp_is_left_out(write, caplog):
    tracks = read_tracks(write("day.csv", day(MONDAY) + "0,77,1,1\n"))
    assert (tracks.count, tracks.watch.seconds) == (60, 2 * HOUR)
    assert "1 short stretch" in caplog.text


def test_the_time_in_which_a_detector_sent_nothing_is_no_empty_hall(tmp_path):
    times = [time for time in np.arange(0, 400, 0.5) if not 100 < time < 250]
    walking = [
        (at, "/seen", boxes(at, "map", [(at // 20, at % 20 * 1.2 + 0j)] * (at % 20 < 10))) for at in map(float, times)
    ]
    np.testing.assert_allclose(
        read_tracks(write_bag(tmp_path / "bag", walking)).watch.periods - EPOCH, [[0, 100], [250, 389.5]]
    )


def test_legs_lie_only_where_the_sensor_saw(write, caplog):
    tracks = read_tracks(write("half.csv", day(MONDAY, hours=8, seen=lambda at: at.real + at.imag < 0)))
    legs = Site.of_whole(WORLD, tracks, [0]).legs(2000)
    ends = np.concatenate([legs.origins, legs.targets])
    assert -0.5 < (ends.real + ends.imag).max() < 1
    assert "Legs are drawn only there" in caplog.text


def parked(localised):
    """A robot at the map's origin whose heading in `odom` creeps by 9°, and the people as it sees them."""
    for time in sorted({row[0] for row in ROWS}):
        yield (
            time,
            "/people/poses",
            poses(time, "base_link", [(0, complex(*row[2:])) for row in ROWS if row[0] == time]),
        )
        yield time, "/odom", odometry(time, "odom", "base_link", pose(0j, 0.0105 * time))
        if localised:
            yield time, "/tf", tf(time, "map", "odom", pose(0j, -0.0105 * time))


def test_a_parked_robots_drift_is_undone_by_the_map_or_else_by_the_reader(tmp_path, caplog):
    assert_walks(read_tracks(write_bag(tmp_path / "localised", parked(True))), start=EPOCH)
    assert "drifts by" not in caplog.text
    bag = write_bag(tmp_path / "bare", parked(False))
    assert_walks(read_tracks(bag), start=EPOCH, tolerance=1e-6)
    assert "drifts by 9°" in caplog.text
    as_given = read_tracks(bag, TrackOptions(frame="odom"))
    assert as_given.positions[as_given.times.argmax()] == pytest.approx((-4.5 + 8.25j) * cmath.rect(1, 0.1575))


@pytest.mark.parametrize("form", ["repeated", "listed", "folder", "pattern"])
def test_init_keeps_every_recording(week, tmp_path, form):
    tracks = {
        "repeated": [word for path in week for word in ("--tracks", path)],
        "listed": ["--tracks", *week],
        "folder": ["--tracks", week[0].parent],
        "pattern": ["--tracks", week[0].parent / "*.csv"],
    }
    assert deepdecs("init", *tracks[form], tmp_path / "site", *ROBOT, "--leg", 4, "--hours", "08:30-10:00").code == 0
    crowd = load_study(tmp_path / "site" / "study.yaml").crowd
    assert (crowd.file, crowd.options) == (week, TrackOptions(hours=("08:30-10:00",)))


def test_init_refuses_a_route_off_the_recording_and_shows_where_that_is(week, tmp_path):
    result = deepdecs(
        "init", tmp_path / "site", "--tracks", week[0], *ROBOT, "--route", "0,0,4,0", "--route", "5,0,30,0"
    )
    assert (result.code, (tmp_path / "site").exists()) == (2, False)
    assert "the route from (5.0, 0.0) to (30.0, 0.0) lies off the recording" in result.err
    assert "People were seen from (-6.0, -6.0) to (6.0, 6.0)" in result.err
