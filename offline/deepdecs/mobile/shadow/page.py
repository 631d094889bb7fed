"""The page of a replay: one HTML file with inline SVG and no script. Drawings are in centimetres, with y upwards."""

import itertools
from collections.abc import Iterator
from typing import Any

import jinja2
import numpy as np

from deepdecs.mobile.shadow.results import Drive, ShadowResults
from deepdecs.mobile.shadow.tally import APPROACH_POINTS, APPROACH_SECONDS, Moment
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.paths import along_arc

#: Of each bag, so many of the longest interventions get a picture.
MAX_PICTURES = 1000
_STATES = ("idle", "passing", "slowed", "stopped")
#: In metres: a picture's resolution, and the margin of a map round the path.
_DOT, _MAP_MARGIN = 0.03, 6.0
_ARC_SECONDS = 2.0


def render(results: ShadowResults) -> str:
    assert results.bundle.world, "only a mobile robot's bundle is replayed"
    loaders = [jinja2.PackageLoader(package, "") for package in ("deepdecs.mobile.shadow", "deepdecs.report")]
    pages = jinja2.Environment(loader=jinja2.ChoiceLoader(loaders), autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters["percent"] = lambda share: f"{100 * share:.1f}\N{NO-BREAK SPACE}%"
    pages.filters["clock"] = lambda seconds: f"{round(seconds, 1) // 60:.0f}:{round(seconds, 1) % 60:04.1f}"
    return pages.get_template("shadow.html").render(
        results=results,
        bundle=results.bundle,
        figures=results.figures(),
        drives=[_drawn(drive, results.bundle.world.shape) for drive in results.drives],
        approach=(APPROACH_SECONDS, APPROACH_POINTS),
        max_pictures=MAX_PICTURES,
    )


def _drawn(drive: Drive, shape: Footprint) -> dict[str, Any]:
    tally = drive.tally
    times, places, *states = map(np.array, zip(*tally.path, strict=True))
    near = tally.cells[_is_within(tally.cells, *_corners(places, _MAP_MARGIN))]
    low, high = _corners(np.append(places, near), 0.5)
    size = high - low
    longest = sorted(tally.interventions, key=lambda one: one.start - one.end)[:MAX_PICTURES]
    pictured = {id(one) for one in longest}
    return {
        **drive._asdict(),
        "box": f"{100 * low.real:.0f} {-100 * high.imag:.0f} {100 * size.real:.0f} {100 * size.imag:.0f}",
        "size": size,
        "unit": max(size.real, size.imag),  # a hundredth of the map
        "walls": _dots(near),
        "paths": [[(state, _line(places[run])) for state, run in _runs(one)] for one in states],
        "timelines": [[(state, times[run][0], times[run][-1]) for state, run in _runs(one)] for one in states],
        "interventions": [
            (one, _xy(one.place), _picture(one.moment, shape) if id(one) in pictured else None)
            for one in tally.interventions
        ],
    }


def _corners(points: Array, margin: float) -> tuple[complex, complex]:
    low, high = complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())
    return low - margin * (1 + 1j), high + margin * (1 + 1j)


def _is_within(points: Array, low: complex, high: complex) -> Array:
    above, below = points - low, high - points
    return np.asarray(np.min([above.real, above.imag, below.real, below.imag], axis=0) >= 0)


def _runs(states: Array) -> Iterator[tuple[str, slice]]:
    """Each run of one state, from the frame before it."""
    for start, end in itertools.pairwise([0, *(np.flatnonzero(np.diff(states)) + 1), len(states)]):
        yield _STATES[states[start]], slice(max(start - 1, 0), end)


def _picture(moment: Moment, shape: Footprint) -> dict[str, Any]:
    """The robot faces up the page."""
    returns, tracks, command, hazard, *_ = moment
    chords, _ = along_arc(np.linspace(0, _ARC_SECONDS, 12), np.array(command.turn_rate))
    return {
        "returns": _dots(1j * _DOT * np.unique(np.round(returns / _DOT))),
        "tracks": [_xy(1j * track) for track in tracks],
        "outline": _line(1j * np.array(shape.corners or shape.outline.points)) + "z",
        "arc": _line(1j * command.velocity * chords),
        "hazard": None if hazard is None else _xy(1j * hazard),
    }


def _xy(point: complex) -> tuple[int, int]:
    return round(100 * point.real), round(-100 * point.imag)


def _dots(points: Array) -> str:
    return "".join("M{} {}h0".format(*_xy(point)) for point in points.tolist())


def _line(points: Array) -> str:
    corners = [corner for corner, _ in itertools.groupby(map(_xy, points.tolist()))]
    return "M" + " ".join(f"{x} {y}" for x, y in corners) + "h0"
