"""The public recordings, read in their published formats from anywhere under the folder that `--data` names."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.workbench import ROOT, Unavailable
from deepdecs_ros.arrays import Array

DATA_VARIABLE = "DEEPDECS_DATA"
_FORUM_METRES_A_PIXEL, _FORUM_FRAME_RATE, _ETH_FRAME_RATE = 0.0247, 9, 15


def public_file(name: str) -> Path:
    """The file whose path ends in `name`."""
    if not (folder := os.environ.get(DATA_VARIABLE)):
        raise Unavailable(f"needs {name}: give --data, as docs/benchmarks.md says")
    if not (found := sorted(Path(folder).rglob(name))):
        raise Unavailable(f"there is no {name} under {folder}")
    return found[0]


def read_forum(path: Path) -> Array:
    """Rows of time, id, x, y from a day of the Edinburgh Informatics Forum: `TRACK.R<id>=[[x y frame];...]`."""
    rows = [
        (int(frame) / _FORUM_FRAME_RATE, int(person), int(x) * _FORUM_METRES_A_PIXEL, int(y) * _FORUM_METRES_A_PIXEL)
        for person, track in re.findall(r"TRACK\.R(\d+)=(.*)", path.read_text(encoding="ascii"))
        for x, y, frame in re.findall(r"\[(\d+) (\d+) (\d+)\]", track)
    ]
    return np.array(rows)


def read_eth(path: Path) -> Array:
    """Rows of time, id, x, y from an `obsmat.txt`, whose columns begin with frame, id, x, z, y."""
    return np.loadtxt(path, usecols=(0, 1, 2, 4)) / [_ETH_FRAME_RATE, 1, 1, 1]


_CROWDS: dict[str, tuple[str, Callable[[Path], Array]]] = {
    "forum.csv": ("tracks.01Jul.txt", read_forum),
    "forum_august.csv": ("tracks.01Aug.txt", read_forum),
    "eth.csv": ("seq_eth/obsmat.txt", read_eth),
}


def crowd_csv(name: str) -> Path:
    """A recording as a table of `time,id,x,y` in seconds and metres, written to out/recordings."""
    published, read = _CROWDS[name]
    rows, path = read(public_file(published)), ROOT / "out" / "recordings" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    once = np.unique(rows[:, :2], axis=0, return_index=True)[1]  # the forum's tracker repeats some frames
    np.savetxt(path, rows[once], "%.3f,%d,%.3f,%.3f", header="time,id,x,y", comments="")
    return path
