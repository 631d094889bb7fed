"""One table or bag, as people who move as people do."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.bags import is_bag
from deepdecs.mobile.recordings.from_table import table_samples
from deepdecs.mobile.recordings.options import TrackOptions, option
from deepdecs.mobile.recordings.plausibility import check_plausible
from deepdecs.mobile.recordings.samples import Samples
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import Tracks

#: An id that comes back after this long belongs to someone new.
_REUSE_SECONDS = 60.0
#: Samples of one id at one time that lie further apart than this are not repeats of one another.
_REPEAT_METRES = 0.5
_MAX_CLASH_SHARE = 0.02


class Session(NamedTuple):
    """The last four fields are as in `Samples`."""

    path: Path
    tracks: Tracks
    outages: Sequence[tuple[float, float]]
    room: Array
    sensor: Mapping[str, float]
    tells_time_of_day: bool


def read_session(path: Path, options: TrackOptions) -> Session:
    samples = _sorted_samples(path, options)
    people, returns = _people(samples)
    if len(returns) > len(people) / 4:
        raise InputError(
            f"{path}: a person's samples are often more than {_REUSE_SECONDS:g} s apart. If the times are frames or "
            f"milliseconds, say how many make a second with {option('rate')}"
        )
    _check_repeats(path, samples)
    tracks = Tracks.of(samples.times, people, samples.positions)
    if not samples.sensor:  # a sensor that describes itself leaves no doubt about its units
        check_plausible(path, tracks, options)
    if len(returns):
        log.warning(
            f"{path}: an id comes back after more than {_REUSE_SECONDS:g} s {len(returns):,} time(s), such as "
            f"'{samples.names[samples.ids[returns[0]]]}' at time {samples.times[returns[0]]:.3f}; "
            "each is taken as someone new"
        )
    return Session(path, tracks, samples.outages, samples.room, samples.sensor, samples.tells_time_of_day)


def _sorted_samples(path: Path, options: TrackOptions) -> Samples:
    """In order of id and then time."""
    if is_bag(path):
        from deepdecs.mobile.recordings.from_bag import bag_samples  # SciPy's rotations are slow to import

        kind, read, misplaced = "bag", bag_samples, options.given("rate", "columns", "dates")
    else:
        kind, read, misplaced = (
            "table",
            table_samples,
            options.given("topic", "frame", "odom", "sensor_pose", "min_score"),
        )
    if misplaced:
        raise InputError(f"{path}: is read as a {kind}, which takes no {option(misplaced[0])}")
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is refused by name
        samples = read(path, options)
    order = np.lexsort((samples.times, samples.ids))
    return samples._replace(times=samples.times[order], ids=samples.ids[order], positions=samples.positions[order])


def _people(samples: Samples) -> tuple[Array, Array]:
    """Each sorted sample's person, and the samples at which an id passes to someone new."""
    same_id = np.diff(samples.ids) == 0
    comes_back = same_id & (np.diff(samples.times) > _REUSE_SECONDS)
    return np.concatenate([[0], np.cumsum(comes_back | ~same_id)]), np.flatnonzero(comes_back) + 1


def _check_repeats(path: Path, samples: Samples) -> None:
    """Repeated samples count as their mean, which is right only if they are of one person at one moment."""
    repeated = (np.diff(samples.ids) == 0) & (np.diff(samples.times) == 0)
    metres = np.abs(np.diff(samples.positions)) * repeated
    clashes, differing = np.count_nonzero(metres > _REPEAT_METRES), np.count_nonzero(metres)
    if not clashes and differing <= _MAX_CLASH_SHARE * len(metres):
        return
    worst = metres.argmax()
    message = (
        f"{path}: {differing:,} sample(s) put someone in two places at once, such as id "
        f"'{samples.names[samples.ids[worst]]}' at time {samples.times[worst]:.3f}, {metres[worst]:.3g} m apart. "
        "The times may have been rounded, or two people may share an id"
    )
    if clashes > _MAX_CLASH_SHARE * len(metres):
        raise InputError(f"{message}; check the file, and {option('columns')}")
    log.warning(f"{message}; the mean of the places is used")
