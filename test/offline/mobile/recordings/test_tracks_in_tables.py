import random
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.errors import InputError
from support import ROOT, SHARED
from support.recordings import EPOCH, ROWS, assert_walks, read_tracks

CASES = SHARED / "cases" / "crowd"


def table(row=lambda *cells: cells, header="time,id,x,y", *, rows=ROWS, separator=","):
    lines = [separator.join(map(str, row(*cells))) for cells in rows]
    return "\n".join([header, *lines] if header else lines) + "\n"


def timed(time, header="time,id,x,y"):
    return table(lambda seconds, *rest: (time(seconds), *rest), header)


def dated(pattern, header="time,id,x,y", zone=UTC):
    return timed(lambda seconds: datetime.fromtimestamp(EPOCH + seconds, zone).strftime(pattern), header)


def scaled(factor, header="time,id,x,y"):
    return table(lambda time, name, x, y: (time, name, x * factor, y * factor), header)


def framed(pattern):
    return "".join(pattern.format(frame=round(time * 30), name=name, x=x, y=y) for time, name, x, y in ROWS)


@pytest.fixture
def read(tmp_path):
    def reading(text, encoding="utf-8", **options):
        (tmp_path / "site.csv").write_bytes(text.encode(encoding))
        return read_tracks(tmp_path / "site.csv", TrackOptions(**options))

    return reading


ALIKE = {
    "clean": (table(), {}),
    "no header": (table(header=""), {}),
    "utf-16 with tabs": (table().replace(",", "\t").replace("\n", "\r\n"), {"encoding": "utf-16"}),
    "decimal commas": ("Halle Süd\n\n" + table().replace(",", ";").replace(".", ","), {"encoding": "cp1252"}),
    "shuffled": (table(rows=random.Random(0).sample(ROWS, len(ROWS))), {}),
    "every row twice": (table(rows=ROWS * 2), {}),
    "two files joined": (table(rows=ROWS[:90]) + table(rows=ROWS[90:]), {}),
    "other names": (table(lambda t, n, x, y: (y, f"p{n}", 0, x, t), "Pos Y (m),TrackID,vx,pos_x,Timestamp"), {}),
    "frame and time": (table(lambda t, *rest: (round(t * 10), t, *rest), "frame,t,ped,x,y"), {}),
    "row id and track id": (table(lambda t, *rest: (round(t * 10), t, *rest), "id,t,track_id,x,y"), {}),
    "an index and empty notes": (table(lambda *cells: (1, *cells, ""), ",time,id,x,y,note"), {}),
    "ids as floats in part": (table(lambda t, n, x, y: (t, float(n) if t > 3 else n, x, y)), {}),
    "ids with two kinds of space": (table(lambda t, n, x, y: (t, "p" + " \xa0"[t > 3] + str(n), x, y)), {}),
    "named millimetres": (scaled(1000, "time,id,x [mm],y [mm]"), {}),
    "stated pixels": (scaled(40, "time,id,x_px,y_px"), {"unit": 0.025}),
    "named milliseconds": (timed(lambda t: round(t * 1000), "time_ms,id,x,y"), {}),
    "time of day": (timed(lambda t: f"00:00:{t:04.1f}"), {}),
    "minutes and seconds": (timed(lambda t: f"00:{t:04.1f}"), {}),
    "ucy": (framed("{frame}.0\t{name}.0\t{x}\t{y}\n"), {"rate": 30}),
    "lined up": ("# my lab data\n" + framed("{frame:6} {name:4}\t\t{x:9} {y:9} \n"), {"rate": 30}),
    "names in a comment": ("# id frame y x\n" + framed("{name} {frame} {y} {x}\n"), {"rate": 30}),
    "obsmat": (framed("   {frame:.7e}   {name:.7e}   {x:.7e}   0.0e+00   {y:.7e}   1.0   0.0   1.0\n"), {"rate": 30}),
    "a rate in a comment": ("# framerate: 30 fps\n# id frame x/m y/m\n" + framed("{name} {frame} {x} {y}\n"), {}),
    "a unit in a comment": ("# site 4\n# units: mm\n" + scaled(1000), {}),
    "listed in a comment": ("% columns: id, t, x [m], y [m]\n" + table(lambda t, n, *at: (n, t, *at), ""), {}),
    "a new header below": (
        table(rows=ROWS[:90]) + table(lambda t, n, x, y: (t, 0.9, n, y, x), "time,score,id,y,x", rows=ROWS[90:]),
        {},
    ),
    "boxes": (table(lambda t, n, x, y: (t, n, x - 1, y - 2, x + 1, y + 2), "t,id,xmin,ymin,xmax,ymax"), {}),
    "columns by name": (table(header="a,b,c,d"), {"columns": tuple("abcd")}),
    "columns by number": (table(lambda *cells: cells[::-1], ""), {"columns": tuple("4321")}),
    "columns by role": (table(lambda t, n, x, y: (n, 9, t, x, y), ""), {"columns": ("id", "-", "time", "x", "y")}),
    "roles as named": (table(lambda t, n, *at: (n, t, *at), "id,time,x,y"), {"columns": ("id", "time", "x", "y")}),
}
ON_THE_CALENDAR = {
    "seconds": (timed(lambda t: EPOCH + t), {}),
    "milliseconds": (timed(lambda t: EPOCH * 10**3 + round(t * 1e3)), {}),
    "microseconds": (timed(lambda t: EPOCH * 10**6 + round(t * 1e6)), {}),
    "nanoseconds": (timed(lambda t: EPOCH * 10**9 + round(t * 1e9), "%time,id,x,y"), {}),
    "a ROS stamp": (timed(lambda t: f"{EPOCH + int(t)},{round(t % 1 * 1e9)}", "stamp.sec,stamp.nanosec,id,x,y"), {}),
    "iso": (dated("%Y-%m-%dT%H:%M:%S.%fZ"), {}),
    "a zone": (dated("%Y-%m-%d %H:%M:%S.%f%z", zone=timezone(timedelta(hours=-3.5))), {}),
    "german": (dated('"%d.%m.%Y %H:%M:%S,%f"'), {}),
    "american": (dated("%m/%d/%y %I:%M:%S.%f %p"), {}),
    "a month's name": (dated("%d-%b-%Y %H:%M:%S.%f"), {}),
    "two columns": (dated("%Y-%m-%d,%H:%M:%S.%f", "Date,Time,id,x,y"), {}),
    "split at the space": (dated("%Y-%m-%d %H:%M:%S.%f", "").replace(",", " "), {}),
}


@pytest.mark.parametrize("case", [*ALIKE, *ON_THE_CALENDAR])
def test_a_table_as_people_save_it_gives_the_clean_result(read, case, caplog):
    text, options = (ALIKE | ON_THE_CALENDAR)[case]
    assert_walks(read(text, **options), start=EPOCH if case in ON_THE_CALENDAR else 0)
    assert not caplog.text


CARS = [(tenth / 10, 99, 4, 4.5) for tenth in range(151)]
GHOSTS = [(tenth / 10, 7, 11.125, 2) for tenth in range(81, 120)]


def marked(header, usual, other, others=GHOSTS):
    """ROWS with one more cell, and then `others` with another."""
    return table(lambda *cells: (*cells, usual), f"time,id,x,y,{header}") + table(
        lambda *cells: (*cells, other), "", rows=others
    )


def wide(header, cells=lambda x, y: (x, y)):
    places = {row[:2]: cells(*row[2:]) for row in ROWS}
    lines = [
        [time, *(cell for name in (7, 3, 12) for cell in places.get((time, name), [""] * len(cells(0, 0))))]
        for time in sorted({row[0] for row in ROWS})
    ]
    return table(header=header, rows=lines)


def grown(first):
    return table(lambda t, *rest: (t, *rest, *([0.5, 1] if t >= first else [])))


SAID_ONCE = {
    "cars": (marked("type", "pedestrian", "car", CARS), {}, "left out 151 row(s) of 'car'"),
    "traffic": (marked("what", "Pedestrian", "truck_bus", CARS), {}, "of 'truck_bus'"),
    "cyclists": (marked("agent_type", "person", "Biker", CARS), {}, "of 'Biker'"),
    "unknown things": (marked("label", "visitor", "forklift", CARS), {}, "took 'visitor'"),
    "numbered classes": (marked("class_id", 0, 2, CARS), {"classes": ("0",)}, "of '2'"),
    "a class column with no header": (
        marked("kind", "3.0", 1, CARS).partition("\n")[2],
        {"columns": tuple("12345"), "classes": ("3",)},
        "left out 151 row(s) of '1'",
    ),
    "a class column by its role": (
        marked("kind", "visitor", "car", CARS).partition("\n")[2],
        {"columns": ("time", "id", "x", "y", "class")},
        "of 'car'",
    ),
    "lost": (marked("lost", 0, 1), {}, "39 row(s) that column 'lost' marks"),
    "not valid": (marked("is_valid", True, False), {}, "39 row(s) that column 'is_valid' marks"),
    "a state": (marked("TrackState", "confirmed", "Coasting"), {}, "39 row(s) that are marked as guessed"),
    "key frames": (
        table(
            lambda t, n, *at: (t, n, *at, int((t, n) not in {(0, 7), (8, 7), (2, 3), (12, 3), (9.5, 12), (15, 12)})),
            "time,id,x,y,generated",
            rows=ROWS + GHOSTS,
        ),
        {},
        "39 row(s) that are marked as guessed, before or after",
    ),
    "vatic": (
        table(
            lambda t, n, x, y: (n, x, y, x, y, round(t * 10), int(n == 7 and t > 8), 0, 0, '"Pedestrian"'),
            "",
            rows=ROWS + GHOSTS,
            separator=" ",
        ),
        {"rate": 10, "unit": 1},
        "column 'lost'",
    ),
    "question marks": (table(rows=ROWS + [(*row[:2], "?", "?") for row in GHOSTS]), {}, "39 row(s) with no x or y"),
    "minus ones": (table(rows=ROWS + [(*row[:2], -1, -1) for row in GHOSTS]), {}, "took (-1, -1) to mean not seen"),
    "columns that start late": (grown(13), {}, "rows have 6 cells in place of 4"),
    "columns that start early": (grown(1), {}, "rows have 6 cells in place of 4"),
    "columns that are named before they start": (grown(13).replace("x,y", "x,y,vx,vy"), {}, "4 cells in place of 6"),
    "a pair each": (wide("t,Anna X,Anna Y,bo_pos_x,bo_pos_y,x3,y3"), {}, "each of 3 pairs of x and y"),
    "names above the pairs": (wide(",a,,b,,c,\nTime,X,Y,X,Y,X,Y"), {}, "each of 3 pairs"),
    "y points up": (wide("t,x1,y1,z1,x2,y2,z2,x3,y3,z3", lambda x, y: (x, 1.7, y)), {}, "pairs of x and z"),
}


@pytest.mark.parametrize("case", SAID_ONCE)
def test_what_is_no_person_is_left_out_and_said_once(read, case, caplog):
    text, options, note = SAID_ONCE[case]
    assert_walks(read(text, **options))
    assert [note in message for message in caplog.messages] == [True]


def test_classes_and_the_frame_rate_may_stand_in_tables_beside_the_tracks(write):
    write("04_tracksMeta.csv", "trackId,class\n7,pedestrian\n3,pedestrian\n12,pedestrian\n99,car\n")
    write("04_recordingMeta.csv", "recordingId,frameRate\n4,10\n")
    text = table(lambda t, *rest: (round(t * 10), *rest), "frame,trackId,xCenter,yCenter", rows=ROWS + CARS)
    assert_walks(read_tracks(write("04_tracks.csv", text)))


def test_someone_may_really_stand_at_the_origin(read, caplog):
    tracks = read(table(rows=[(t / 2, 1, max(t - 3, 0) * 0.6, 0) for t in range(20)]))
    assert (len(tracks.times), caplog.text) == (20, "")


@pytest.mark.parametrize(("dates", "month", "day"), [("day_first", 4, 3), ("month_first", 3, 4)])
def test_a_date_that_reads_both_ways_needs_its_order(read, dates, month, day):
    text = timed(lambda t: f"03/04/2024 00:00:{t:04.1f}")
    assert_walks(read(text, dates=dates), start=datetime(2024, month, day, tzinfo=UTC).timestamp())
    with pytest.raises(InputError, match="day or the month first; say which with --dates"):
        read(text)


def test_the_table_in_the_docs_is_read(read, caplog):
    example = (ROOT / "docs" / "recordings.md").read_text().split("```csv\n")[1].split("```")[0]
    assert (sorted(read(example).first), caplog.text) == ([0, 0.4], "")


def test_a_person_moves_straight_across_a_gap(read, caplog):
    tracks = read(table(lambda t, n, x, y: (t, n, "NaN", "") if n == 7 and 1 < t < 6 else (t, n, x, y)))
    times, positions = tracks.path(int(tracks.first.argmin()))
    assert (tracks.count, len(times)) == (3, 81 - 49)
    assert np.interp(4, times, positions) == pytest.approx(6.125 + 2j)
    assert "left out 49 row(s) with no x or y, the first on line 13" in caplog.text


def test_an_id_that_comes_back_much_later_is_someone_new(read, caplog):
    tracks = read(table(rows=ROWS + [(time + 300, *rest) for time, *rest in ROWS]))
    assert sorted(tracks.first) == [0, 2, 9.5, 300, 302, 309.5]
    assert "comes back after more than 60 s 3 time(s)" in caplog.text


def test_without_ids_people_are_told_apart_by_place(read, caplog):
    assert_walks(read(table(lambda t, _, x, y: (t, x, y), "t,x,y")))
    assert "no column of ids" in caplog.text


def test_a_stated_unit_overrules_the_doubt_about_speed_but_keeps_the_warning(read, caplog):
    assert read(scaled(4), unit=1).positions.real.max() == pytest.approx(44.5)
    assert "people move at 5.0 m/s" in caplog.text


def test_a_rate_that_makes_people_run_gets_the_one_that_would_not(read, caplog):
    read(framed("{frame} {name} {x} {y}\n"), rate=70)
    assert "about 34 in place of 70 would make it a walk" in caplog.text


REFUSED = {
    "millimetres": (scaled(1000), {}, r"1,250.0 m/s.*millimetres \(0.001\).*--unit"),
    "centimetres": (scaled(100), {}, "centimetres"),
    "pixels": (scaled(30), {}, "in pixels"),
    "named pixels": (scaled(1, "time,id,x (px),y (px)"), {}, "is in pixels"),
    "a wrong unit": (scaled(1000), {"unit": 0.1}, "125.0 m/s"),
    "degrees": (scaled(1e-5), {}, "latitude"),
    "milliseconds": (timed(lambda t: round(t * 1000)), {}, "milliseconds.*--rate"),
    "milliseconds and millimetres": (
        table(lambda t, n, x, y: (t * 1e3, n, x * 1e3, y * 1e3), rows=ROWS),
        {},
        "milliseconds.*--rate",
    ),
    "frames called time": (timed(lambda t: round(t * 10)), {}, "frames or milliseconds.*--rate"),
    "frames": (timed(lambda t: round(t * 10), "frame,id,x,y"), {}, "frame numbers.*--rate"),
    "frames with no header": (framed("{frame} {name} {x} {y}\n"), {}, "3 apart.* N is 7.5"),
    "the id first": (table(lambda t, n, *at: (n, t, *at), "", rows=ROWS[:20]), {}, "--columns 2,1,3,4"),
    "unknown names": (table(header="time,who,x,y"), {}, "'who', 'x', 'y' is known as the id.*--columns"),
    "two candidates": (table(lambda *cells: (*cells, 0), "time,id,pos_x,y,world_x"), {}, "'pos_x' or 'world_x'"),
    "a misspelt column": (table(), {"columns": ("tim", "id", "x", "y")}, "did you mean 'time'"),
    "classes that are only numbers": (marked("class_id", 0, 2, CARS), {}, "the numbers '0', '2'.*--classes"),
    "one column twice": (table(), {"columns": tuple("1233")}, "one column twice"),
    "one id for all": (table(lambda t, _, *at: (t, -1, *at)), {}, "two places at once"),
    "a new id in each row": (table(lambda t, n, *at: (t, f"{t}/{n}", *at)), {}, "nobody moves"),
    "ids that change hands": (table(lambda t, n, x, y: (t, n, x, y + 9 * (round(t * 10) % 10 == 0))), {}, "jumps"),
    "a place for nobody": (table(rows=ROWS + [(t / 10, 0, 999, 999) for t in range(50)]), {}, r"\(999, 999\)"),
    "midnight": (timed(lambda t: f"23:59:{50 + t:04.1f}" if t < 10 else f"0:00:{t - 10:04.1f}"), {}, "pass midnight"),
    "a word": (table() + "16,7,far,2\n", {}, "line 240, column 'x': 'far'"),
    "a cut row": (table() + "16,7,1", {}, "line 240: 3 cells"),
    "two rows joined": (table() + "16,7,1.5,216.1,7,1.6,2\n", {}, "line 240: 7 cells"),
    "decimal commas below": (table() + "16,1,7,1,5,2,5\n" * 9, {}, "line 240: 7 cells"),
    "only cars": (marked("type", "car", "van"), {}, "holds only 'car', 'van'.*--classes"),
    "classes that it lacks": (table(), {"classes": ("person",)}, "--classes.*fifth entry of --columns"),
    "no id": (table() + "16,,1,2\n", {}, "line 240, column 'id': the id is missing"),
    "no such day": (dated("%Y-02-31 %H:%M:%S.%f"), {}, "line 2, column 'time'"),
    "too large": (table() + "16,7,1e300,2\n", {}, "past the limit"),
    "an option for bags": (table(), {"topic": "people"}, "takes no --topic"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_could_be_misread_is_refused_with_its_cause(read, case):
    text, options, cause = REFUSED[case]
    with pytest.raises(InputError, match=rf"site\.csv: .*{cause}"):
        read(text, **options)


@pytest.mark.skipif(not CASES.is_dir(), reason="the recordings are not in ../shared")
@pytest.mark.parametrize(("name", "people"), [("eth.csv", 360), ("forum.csv", 1262)])
def test_real_recordings_are_read_sample_for_sample_with_no_warning(name, people, caplog):
    tracks, rows = read_tracks(CASES / name), np.loadtxt(CASES / name, delimiter=",", skiprows=1)
    found = {(*times, *places) for times, places in map(tracks.path, range(tracks.count))}
    paths = (rows[rows[:, 1] == person] for person in np.unique(rows[:, 1]))
    assert found == {(*path[:, 0], *(path[:, 2] + 1j * path[:, 3])) for path in paths}
    assert (tracks.count, caplog.text) == (people, "")
