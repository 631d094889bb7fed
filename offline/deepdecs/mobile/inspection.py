"""`deepdecs inspect`: what a recording holds, in figures, as a clean table and as a picture."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from deepdecs.feedback import format_seconds, log
from deepdecs.io.files import refuse_to_overwrite
from deepdecs.mobile.recordings.finding import Given, find_recordings, name_of
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.recording import Recording, read_recording
from deepdecs.mobile.recordings.samples import NoDetections
from deepdecs.report.figures import ALARM, INK, STYLE
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.sim.csv_files import tracks_csv

_PICTURES = (".png", ".svg", ".pdf")


def inspect_recording(
    given: Given, options: TrackOptions, *, out: Path | None = None, plot: Path | None = None
) -> dict[str, Any]:
    """The facts, as `--json` prints them. Writes the table `out` and the picture `plot`."""
    paths = find_recordings(given)
    refuse_to_overwrite(filter(None, (out, plot)), paths)
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"{plot}: a picture's name ends in {', '.join(_PICTURES)}")
    if out and (out.is_dir() or out == plot):
        raise InputError(f"{out}: --out takes a file of its own, such as people.csv")
    try:
        recording = read_recording(paths, options)
    except NoDetections as nobody:
        if len(paths) > 1:
            raise
        log.warning(str(nobody))
        empty = Tracks(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=complex))
        recording = Recording(name_of(paths), paths, empty, [str(nobody)], nobody.room, {})
    if out:
        if recording.tracks.recorded and recording.tracks.recorded.views:
            log.warning(f"{out}: a table does not say where the moving sensor could see, so give a study the bag")
        write_atomically(out, tracks_csv(recording.tracks))
    if plot:
        write_atomically(plot, site_picture(recording, plot.suffix[1:].lower()))
        log.info(f"Picture: {plot}")
    return _facts(recording)


def describe(facts: Mapping[str, Any]) -> str:
    """The notes are not repeated: they were warnings."""
    if not facts["people"]:
        return f"{facts['name']}: nobody"
    left, bottom, right, top = facts["area"]
    lines = [
        f"{facts['name']}: {facts['people']:,} people in {format_seconds(facts['seconds'])}, "
        f"from {facts['samples']:,} samples",
        f"  mean speed  {facts['mean_speed']:.2f} m/s",
        f"  present     {facts['mean_present']:.2g} people on average; someone for {facts['occupied']:.0%} of the time",
        f"  area        from ({left:.1f}, {bottom:.1f}) to ({right:.1f}, {top:.1f})",
    ]
    if facts["sensor"]:
        lines.append("  sensor      " + ", ".join(f"{key} {value}" for key, value in facts["sensor"].items()))
    if len(facts["days"]) > 1:
        lines += [
            f"  {day['name']}: {day['people']:,} people in {format_seconds(day['seconds'])}; "
            f"someone for {day['occupied']:.0%} of the time"
            for day in facts["days"]
        ]
    return "\n".join(lines)


def _facts(recording: Recording) -> dict[str, Any]:
    tracks = recording.tracks
    facts = {"name": recording.name, "people": tracks.count, "seconds": 0.0, "mean_speed": 0.0}
    if tracks.count:
        watch, lifetime = tracks.watch, (tracks.last - tracks.first).sum()
        metres = np.abs(np.diff(tracks.positions))[np.diff(tracks.people) == 0].sum()
        lengths, occupied = np.diff(watch.periods).ravel(), _occupied_seconds(tracks)
        seconds, busy = np.bincount(watch.days, lengths), np.bincount(watch.days, occupied)
        people = np.bincount(watch.days[watch.period_of(tracks.last)], minlength=len(seconds))
        facts |= {
            "seconds": watch.seconds,
            "mean_speed": float(metres / lifetime) if lifetime else 0.0,
            "samples": len(tracks.times),
            "mean_present": float(lifetime / watch.seconds),
            "occupied": float(occupied.sum() / watch.seconds),
            "area": list(Area.of(tracks)),
            "periods": watch.periods.tolist(),
            "days": [
                {"name": name, "people": int(count), "seconds": float(length), "occupied": float(taken / length)}
                for name, count, length, taken in zip(watch.day_names, people, seconds, busy, strict=True)
            ],
        }
    return facts | {
        "files": list(map(str, recording.paths)),
        "sensor": dict(recording.sensor),
        "notes": recording.notes,
    }


def _occupied_seconds(tracks: Tracks) -> np.ndarray:
    """(periods,): for how long of each anyone was there."""
    order = np.argsort(tracks.first)
    emptied = np.maximum.accumulate(tracks.last[order])
    starts = np.maximum(tracks.first[order], np.append(-np.inf, emptied[:-1]))
    return np.array([(np.clip(emptied, *period) - np.clip(starts, *period)).sum() for period in tracks.watch.periods])


_MAX_PATHS, _MAX_ROOM_POINTS = 1500, 30_000


def site_picture(recording: Recording, file_format: str) -> bytes:
    tracks, room = recording.tracks, recording.room[:: len(recording.room) // _MAX_ROOM_POINTS + 1]
    shown = range(0, tracks.count, tracks.count // _MAX_PATHS + 1)
    with mpl.rc_context(STYLE):
        figure = Figure(figsize=(8, 7))
        axes = figure.subplots()
        paths = [np.column_stack([path.real, path.imag]) for _, path in map(tracks.path, shown)]
        colours = mpl.colormaps["tab10"](np.arange(len(paths)) % 10)
        opacity = float(np.clip(100 / (len(paths) + 1), 0.2, 0.9))
        axes.add_collection(LineCollection(paths, colors=colours, linewidths=0.8, alpha=opacity))
        if len(room):
            axes.plot(room.real, room.imag, ".", color=INK, markersize=1.5, label="walls and furniture")
        if tracks.count:
            left, bottom, right, top = Area.of(tracks)
            box = Rectangle((left, bottom), right - left, top - bottom, fill=False, linestyle="--", color=ALARM)
            axes.add_patch(box).set_label("legs lie within")
            if floor := tracks.watch.floor:
                x, y = np.meshgrid(np.linspace(left, right, 200), np.linspace(bottom, top, 200))
                axes.contourf(x, y, ~floor.holds(x + 1j * y), levels=[0.5, 1.5], colors=[ALARM], alpha=0.12)
                box.set_label("legs lie within, but not in the shade")
        if tracks.count or len(room):
            figure.legend(loc="outside lower center", ncols=2)
        some = f", of whom {len(paths):,} are drawn" if len(paths) < tracks.count else ""
        axes.set(title=f"{recording.name}: {tracks.count:,} people{some}", xlabel="x (m)", ylabel="y (m)")
        axes.autoscale_view()
        axes.set_aspect("equal", adjustable="datalim")
        picture = io.BytesIO()
        figure.savefig(picture, format=file_format, dpi=130)
    return picture.getvalue()
