"""Whatever is done to a file, reading it ends in a value or an InputError. FUZZ_SECONDS=600 runs each for longer."""

import contextlib
import itertools
import os
import random
import time
from datetime import UTC, datetime

import numpy as np
import pytest

from deepdecs.io.tables import Table
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.errors import InputError
from support.recordings import EPOCH, ROWS, markers, pose, read_tracks, tf, write_bag

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FEW = ROWS[14:40]
SEEDS = [
    "time,id,x,y\n" + "".join(f"{t},{n},{x},{y}\n" for t, n, x, y in FEW),
    "Title\n\nx;y;t\n" + "".join(f"{x};{y};{t}\n".replace(".", ",") for t, _, x, y in FEW),
    "# frame id x y\n" + "".join(f"{t * 10:.0f} {n}\t{x} {y}\n" for t, n, x, y in FEW),
    "".join(f" {t:e} {n:e} {x:e} 0 {y:e} 1 0 1\n" for t, n, x, y in FEW),
    "sec,nanosec,id,x,y\n" + "".join(f"{int(t)},{t % 1 * 1e9:.0f},{n},{x},{y}\n" for t, n, x, y in FEW),
    "date,time,name,x,y\n"
    + "".join(f'{datetime.fromtimestamp(EPOCH + t, UTC):%d/%m/%Y,%H:%M:%S.%f},"p {n}",{x},{y}\n' for t, n, x, y in FEW),
]
WORDS = [
    *"\n\r\t ,;|\"'#.-:/\0\x1a\ufeff²٣é0",
    *[
        "",
        "nan",
        "inf",
        "1e308",
        "-1e308",
        "1e-320",
        "9" * 400,
        "1,234",
        "time",
        "id",
        "x",
        "0000-00-00",
        "25:61",
        "\n\n",
    ],
]
OPTIONS = [
    *[{}] * 6,
    {"rate": 10},
    {"rate": 1e-300, "unit": 1e300},
    {"rate": 1e300, "unit": 1},
    {"unit": 1},
    {"dates": "month_first"},
    {"columns": tuple("1234")},
    {"columns": tuple("134")},
    {"columns": ("id", "time", "x", "y")},
]


def runs(quick):
    """Seeded sources of randomness."""
    seconds, began = float(os.environ.get("FUZZ_SECONDS", 0)), time.monotonic()
    for seed in itertools.takewhile(lambda seed: seed < quick or time.monotonic() - began < seconds, itertools.count()):
        yield random.Random(seed)
    print(f"{seed + 1:,} inputs")


def damaged_text(chance):
    text = chance.choice(SEEDS)
    for _ in range(chance.choice([1, 1, 2, 3, 8])):
        start = chance.randrange(min(len(text), chance.choice([40, 9999])) + 1)
        end = start + chance.choice([0, 1, 1, 3, 20])
        word = chance.choice(WORDS)
        text = chance.choice(
            [
                text[:start] + word + text[end:],
                text[:start] + word + text[end:],
                text[:end] + text[start:],
                text.replace(text[start:end] or "1", word)[:20_000],
                text[:start],
            ]
        )
    return text.encode(chance.choice(["utf-8"] * 6 + ["utf-16", "utf-16-le", "cp1252"]), "replace")


def assert_sound(tracks):
    assert np.isfinite(tracks.times).all() and np.isfinite(tracks.positions).all()
    assert (np.diff(tracks.times)[np.diff(tracks.people) == 0] > 0).all()


def test_a_damaged_table_gives_whole_rows_or_an_input_error(tmp_path):
    path, outcomes = tmp_path / "table.csv", set()
    for chance in runs(400):
        path.write_bytes(damaged_text(chance))
        try:
            table = Table(path, gaps=chance.random() < 0.5)
            for line, cells in table.rows():
                assert len(cells) == table.width == len(table.header or cells)
                assert np.isfinite(table.numbers(line, cells, [table.width - 1])).all()
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_a_damaged_recording_gives_tracks_or_an_input_error(tmp_path):
    path, outcomes = tmp_path / "tracks.csv", set()
    for chance in runs(400):
        path.write_bytes(damaged_text(chance))
        try:
            assert_sound(read_tracks(path, TrackOptions(**chance.choice(OPTIONS))))
            outcomes.add("read")
        except InputError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_a_damaged_bag_gives_tracks_or_an_input_error(tmp_path):
    entries = [(t, "/people/markers", markers(t, "base_link", [(n, complex(x, y))])) for t, n, x, y in FEW]
    entries += [(t, "/tf", tf(t, "odom", "base_link", pose(t / 9 + 0j, t / 9))) for t in (1, 1.8, 2.6, 3.4)]
    bags = [write_bag(tmp_path / storage, entries, storage) for storage in ("MCAP", "SQLITE3")]
    files = {file: file.read_bytes() for bag in bags for file in sorted(bag.iterdir())}
    assert all(read_tracks(bag).count == 2 for bag in bags)
    read = 0
    for chance in runs(20):
        file, whole = chance.choice(list(files.items()))
        data = bytearray(whole)
        for _ in range(chance.choice([1, 4, 30])):
            data[chance.randrange(len(data))] = chance.choice([0, 0x7F, 0xFF, chance.randrange(256)])
        file.write_bytes(data)
        with contextlib.suppress(InputError):
            assert_sound(read_tracks(file.parent))
            read += 1
        file.write_bytes(whole)
    assert read, "if every bag were refused, no tracks would have been checked"
