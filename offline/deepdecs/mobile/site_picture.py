"""A recording's tracks, drawn over the room."""

import io

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from deepdecs.mobile.recordings.recording import Recording
from deepdecs.report.figures import ALARM, INK, STYLE
from deepdecs_ros.mobile.area import Area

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
