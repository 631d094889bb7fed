"""What the name of a column says: what it holds, and in which unit."""

import re

_AGENTS = "person|ped|pedestrian|track|tracker|tracking|traj|trajectory|agent|object|obj|human|target|tag|subject|p"
_PLACES = "pos|position|world|coord|coordinate|loc|location|cent(er|re|roid)|est|map|global|posepos(e|ition)*|p|c"
#: Names in lower case, without units and punctuation. Of two columns, the one that fits an earlier pattern is taken.
NAMES = {
    "time": [
        "(field)?(header)?stamp(secs?)?",
        "t|ts|time|times|timestamps?|datetime|(unix|epoch|ros|sim|elapsed)(time)?|secs?|seconds|zeit|temps|tiempo",
        "date",
        "frames?(id|no|nr|num|number|index|idx)?|(time)?step|tick",
    ],
    "id": [f"({_AGENTS})(id|no|nr|num|number)", "u?u?id", f"{_AGENTS}|name"],
    "x": ["x", f"({_PLACES})x|x({_PLACES})", "east(ing)?"],
    "y": ["y", f"({_PLACES})y|y({_PLACES})", "north(ing)?"],
}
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


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _named_unit(name: str, units: dict[str, float]) -> float | None:
    last = "".join(_words(name)[-1:])
    return next((size for pattern, size in units.items() if re.fullmatch(pattern, last)), None)


def bare_name(name: str) -> str:
    """`Pos X (in mm)` is `posx`."""
    words = _words(name)
    if len(words) > 1 and re.fullmatch(_UNITS, words[-1]):
        words = [word for word in words[:-1] if word != "in"]
    return "".join(words)
