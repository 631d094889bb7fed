import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support import SHARED
from support.command import deepdecs
from support.recordings import EPOCH, ROWS, poses, write_bag

CASES = SHARED / "cases" / "recordings"
TABLE = "time,id,x,y\n" + "".join(f"{EPOCH + time},{name},{x},{y}\n" for time, name, x, y in ROWS)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", [path.parent.name for path in sorted(CASES.glob("*/expected.json"))] or ["none"])
def test_files_as_recorders_leave_them_are_read_rightly_and_left_alone(shared, tmp_path, name):
    folder = shutil.copytree(CASES / name, tmp_path / name)
    expected, before = json.loads((folder / "expected.json").read_text()), contents(folder)
    result = deepdecs("inspect", *(folder / one for one in expected["tracks"]), *expected["options"], "--json")
    facts = json.loads(result.out)
    assert facts["people"] == expected["people"]
    assert facts["seconds"] == pytest.approx(expected["seconds"], 1e-3)
    # Tracks from scans are estimates, for which the cases allow 3 %.
    assert facts["mean_speed"] == pytest.approx(expected["mean_speed"], 0.03 if name.startswith("scan") else 1e-3)
    assert [line for line in result.err.splitlines() if "warning" in line] == [f"warning: {n}" for n in facts["notes"]]
    assert contents(folder) == before


def test_the_table_keeps_the_recordings_own_times_and_a_picture_is_drawn(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = deepdecs("inspect", "--plot", write("site.csv", TABLE), "--out", "people.csv")
    assert "site.csv: 3 people in 15 s" in result.out
    rows = np.loadtxt("people.csv", delimiter=",", skiprows=1)
    assert {tuple(row) for row in rows[:, [0, 2, 3]]} == {(EPOCH + time, x, y) for time, _, x, y in ROWS}
    assert (tmp_path / "tracks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_json_keeps_the_users_words_whatever_the_terminals_encoding(write, encoding):
    rows = "".join(f"{time},{name},{x},{y},élève\n{time},{name}9,0,0,car\n" for time, name, x, y in ROWS)
    line = [Path(sys.executable).with_name("deepdecs"), "inspect", write("site.csv", "time,id,x,y,type\n" + rows)]
    done = subprocess.run([*line, "--json"], env=os.environ | {"PYTHONIOENCODING": encoding}, capture_output=True)
    assert "'élève'" in " ".join(json.loads(done.stdout)["notes"])


def test_an_empty_site_is_an_answer(tmp_path):
    bag = write_bag(tmp_path / "bag", [(time, "/people/poses", poses(time, "map", [])) for time in range(9)])
    result = deepdecs("inspect", bag, "--json", "--out", tmp_path / "people.csv")
    assert (json.loads(result.out)["people"], (tmp_path / "people.csv").read_text()) == (0, "time,id,x,y\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "site.csv"], "would change the input"),
        (["--plot", "site.doc"], "ends in .png"),
        (["--hours", "9"], "as in 08:00-17:30"),
        (["--hours", "1-2"], "nobody is seen within --hours"),
        (["--timezone", "Europe/Londn"], "did you mean 'Europe/London'"),
        (["days/*.csv"], "no table or bag fits"),
    ],
)
def test_slips_are_refused(write, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    result = deepdecs("inspect", write("site.csv", TABLE), *arguments)
    assert (result.code, cause in result.err, (tmp_path / "site.csv").read_text()) == (2, True, TABLE)
