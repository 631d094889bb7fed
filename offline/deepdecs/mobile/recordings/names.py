"""What the name of a column says: what it holds, and in which unit."""

import re
import unicodedata

_AGENTS = "person|ped|pedestrian|track|tracker|tracking|traj|trajectory|agent|object|obj|human|target|tag|subject|p"
_PLACES = "pos|position|world|coord|coordinate|loc|location|cent(er|re|roid)|est|map|global|posepos(e|ition)*|p|c"
#: Names in lower case, without units and punctuation. Of two columns, the one that fits an earlier pattern is taken.
NAMES = {
    "time": [
        "(field)?(header)?stamp(secs?)?",
        "t|ts|time|times|timestamps?|datetime|(unix|epoch|ros|sim|elapsed)(time)?|secs?|seconds|zeit|temps|tiempo",
        "date",
        "fr|frames?(id|no|nr|num|number|index|idx)?|(time)?step|tick",
    ],
    "id": [f"({_AGENTS})(id|no|nr|num|number)", "u?u?id", f"{_AGENTS}|name"],
    "x": ["x", f"({_PLACES})x|x({_PLACES})", "east(ing)?"],
    "y": ["y", f"({_PLACES})y|y({_PLACES})", "north(ing)?"],
}
SESSION_NAMES = ["(session|recording|scene|clip|video|trial|take|experiment)(id|name|no|nr|number)?|(run|day)(id)?"]
CLASS_NAMES = [f"({_AGENTS})?(class|type|category|kind)(name|label|id)?|cls|classification", f"({_AGENTS})?label"]
#: A pair of columns with such a word in its names is no person's place.
_NO_PERSON = "vel|velocity|speed|acc|accel|acceleration|rot|rotation|orientation|quat|size|std|var|cov|robot|ego"
_PER_SECOND = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|millis|milliseconds?": 1e3,
    "[uµμ]s|usecs?|microseconds?": 1e6,
    "ns|nsecs?|nanos|nanosecs?|nanoseconds?": 1e9,
    "min|minutes?": 1 / 60,
}
_METRES = {
    "m|met(er|re)s?": 1.0,
    "cm|centimet(er|re)s?": 0.01,
    "mm|millimet(er|re)s?": 0.001,
    "ft|feet": 0.3048,
    "inch|inches": 0.0254,
}
_PIXELS = "px|pix|pixels?"
_UNITS = "|".join([*_PER_SECOND, *_METRES, _PIXELS])


def ticks_per_second(name: str) -> float | None:
    """What the name of a column of times says, as `time_ms` does."""
    return _named_unit(name, _PER_SECOND)


def metres_per_unit(name: str) -> float | None:
    """What the name of a column of places says, as `x [mm]` does."""
    return _named_unit(name, _METRES)


def is_in_pixels(name: str) -> bool:
    return _named_unit(name, {_PIXELS: 1.0}) is not None


def counts_frames(name: str) -> bool:
    return re.fullmatch(NAMES["time"][-1], bare_name(name)) is not None


def column_named(header: list[str] | None, patterns: list[str]) -> int | None:
    """The first column that fits the earliest pattern that any fits."""
    bare = [bare_name(name) for name in header or []]
    return next((at for pattern in patterns for at, name in enumerate(bare) if re.fullmatch(pattern, name)), None)


def owner_and_axis(name: str) -> tuple[str, str] | None:
    """Whose place the column holds: `Anna X (mm)` is ("anna", "x"), `y2` is ("2", "y"), and `pos_x` is ("", "x")."""
    words = [part for word in _without_unit(name) for part in re.findall(r"\d+|\D+", word)]
    axes = [at for at, word in enumerate(words) if word in ("x", "y", "z")]
    if not axes:
        return None
    axis = words.pop(axes[-1])
    if any(re.fullmatch(_NO_PERSON, word) for word in words):
        return None
    return " ".join(word for word in words if len(word) == 1 or not re.fullmatch(_PLACES, word)), axis


def plain_id(name: str) -> str:
    """One spelling for ids that look alike: 7 and 7.0, or names with different kinds of space."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFKC", name).split()))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _named_unit(name: str, units: dict[str, float]) -> float | None:
    last = "".join(_words(name)[-1:])
    return next((size for pattern, size in units.items() if re.fullmatch(pattern, last)), None)


def bare_name(name: str) -> str:
    """`Pos X (in mm)` is `posx`."""
    return "".join(_without_unit(name))


def _without_unit(name: str) -> list[str]:
    words = _words(name)
    if len(words) > 1 and re.fullmatch(_UNITS, words[-1]):
        words = [word for word in words[:-1] if word != "in"]
    return words
