"""Which columns of a table hold the time, id, x and y, in which units, and which flag a row as lost or predicted."""

import re
import unicodedata
from collections import Counter, defaultdict
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from deepdecs.feedback import log
from deepdecs.io.tables import Table
from deepdecs.mobile.recordings.options import option
from deepdecs.mobile.recordings.times import is_date, is_time_of_day
from deepdecs_ros.errors import InputError, suggest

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


_ROLES = ("time", "id", "x", "y")
#: What the VATIC annotation tool writes with no header, as in the Stanford Drone Dataset.
_VATIC = [
    "track id",
    "xmin (px)",
    "ymin (px)",
    "xmax (px)",
    "ymax (px)",
    "frame",
    "lost",
    "occluded",
    "generated",
    "label",
]
_CORNERS = ("xmin|xtl", "ymin|ytl", "xmax|xbr", "ymax|ybr")


class Layout(NamedTuple):
    """Columns count from 0."""

    time: int
    id: int | None
    x: int
    y: int
    date: int | None = None  # beside a time of day
    nanoseconds: int | None = None  # beside whole seconds, as in a ROS stamp
    far_x: int | None = None  # the opposite corner, where x and y are one of a box's
    far_y: int | None = None
    object_class: int | None = None


def find_layouts(table: Table, wanted: tuple[str, ...] | None) -> dict[str, Layout]:
    """By person, if each has columns of their own. Otherwise there is one, with an empty name."""
    table.header = table.header or _names_in_comments(table) or (_VATIC if _is_vatic(table) else None)
    layouts = _by_person(table, table.header) if table.header and not wanted else {}
    return {name: _with_rest_of_time(table, one) for name, one in (layouts or {"": _layout(table, wanted)}).items()}


def _is_vatic(table: Table) -> bool:
    return all(len(row) == len(_VATIC) and {*row[6:9]} <= {"0", "1"} and row[9].isalpha() for _, row in table.sample)


def _layout(table: Table, wanted: tuple[str, ...] | None) -> Layout:
    """As `wanted`, or else by the header's names, or else as in the ETH and UCY files."""
    if wanted:
        layout = _as_wanted(table, wanted)
    elif table.header:
        layout = _by_names(table, table.header)
    else:
        layout = _without_header(table)
    used = [column for column in layout if column is not None]
    if len(set(used)) < len(used):
        raise InputError(f"{table.path}: {option('columns')} names one column twice")
    return layout


def _as_wanted(table: Table, wanted: tuple[str, ...]) -> Layout:
    names = [name.lower() for name in table.header or []]
    words = [word.strip().lower() for word in wanted]
    are_roles = all(words.count(role) == 1 for role in ("time", "x", "y"))
    if are_roles and not table.header and len(words) <= table.width:
        # With no names to refer to, the words say what the columns hold, from left to right.
        person, kind = (words.index(role) if role in words else None for role in ("id", "class"))
        return Layout(words.index("time"), person, words.index("x"), words.index("y"), object_class=kind)
    if are_roles and set(words) <= {*_ROLES, "class"}:
        words.sort(key=lambda word: {"time": 0, "id": 1, "class": 3}.get(word, 2))  # x and y stay in the order given
    if len(words) > len(_ROLES) + 1:
        raise InputError(f"{table.path}: {option('columns')} takes the columns of time, id, x, y and class, no more")

    def column(word: str) -> int:
        if names.count(word) > 1:
            raise InputError(f"{table.path}: two columns are named '{word}'; give their numbers, counting from 1")
        if word in names:
            return names.index(word)
        if re.fullmatch("[0-9]{1,6}", word) and 1 <= int(word) <= table.width:
            return int(word) - 1
        known = suggest(word, table.header) if table.header else f"; its columns are numbered 1 to {table.width}"
        raise InputError(f"{table.path}: has no column '{word}'{known}")

    has_class = len(words) > len(_ROLES) or words[3:] == ["class"]
    time, *maybe_id, x, y = map(column, words[:-1] if has_class else words)
    return Layout(time, maybe_id[0] if maybe_id else None, x, y, object_class=column(words[-1]) if has_class else None)


def _by_names(table: Table, header: list[str]) -> Layout:
    bare = [bare_name(name) for name in header]
    advice = f"name the columns of time, id, x and y with {option('columns', 'TIME,ID,X,Y')}"
    found: dict[str, int] = {}
    for role, patterns in NAMES.items():
        for pattern in patterns:
            fitting = [column for column, name in enumerate(bare) if re.fullmatch(pattern, name)]
            fitting = [column for column in fitting if not _holds_nanoseconds(header, column)]
            if len(fitting) > 1:
                candidates = " or ".join(f"'{header[column]}'" for column in fitting)
                raise InputError(f"{table.path}: the {role} may be in column {candidates}; {advice}")
            if fitting:
                found[role] = fitting[0]
                break
    corners = [column_named(header, [pattern]) for pattern in _CORNERS]
    if "x" not in found and "time" in found and "id" in found and None not in corners:
        left, top, right, bottom = (column or 0 for column in corners)
        return Layout(found["time"], found["id"], left, top, far_x=right, far_y=bottom)
    missing = [role for role in _ROLES if role not in found]
    # Any further named column might be the id under a name that is not known here.
    if missing and not (missing == ["id"] and sum(map(bool, header)) == 3):
        listed = ", ".join(f"'{name}'" for name in header[:20])
        no_ids = ", or TIME,X,Y if there are no ids" if missing == ["id"] else ""
        raise InputError(f"{table.path}: none of {listed} is known as the {missing[0]}; {advice}{no_ids}")
    return Layout(found["time"], found.get("id"), found["x"], found["y"])


def _by_person(table: Table, header: list[str]) -> dict[str, Layout]:
    """Empty, unless there are no ids and several people have an x and a y of their own."""
    time = column_named(header, NAMES["time"])
    if time is None or column_named(header, NAMES["id"]) is not None:
        return {}
    axes: dict[str, dict[str, int]] = defaultdict(dict)
    repeats = Counter[tuple[str, str]]()
    for column, name in enumerate(header):
        if found := owner_and_axis(name):
            # Where the people are named in a row above, each has the same X and Y.
            repeats[found] += 1
            if found[0] or bare_name(name) == found[1]:
                axes[f"{found[0]} {repeats[found]}".removesuffix(" 1").strip() or "1"][found[1]] = column
    people = {name: columns for name, columns in axes.items() if {"x", "y"} <= set(columns)}
    if len(people) < 2:
        return {}
    across = "z" if _y_points_up(table, list(people.values())) else "y"
    log.warning(f"{table.path}: took each of {len(people):,} pairs of x and {across} columns for a person")
    return {name: Layout(time, None, columns["x"], columns[across]) for name, columns in people.items()}


def _y_points_up(table: Table, people: list[dict[str, int]]) -> bool:
    """As motion capture often has it: people then move in x and z, and hardly in y."""
    if not all("z" in columns for columns in people):
        return False
    rows = [cells for _, cells in table.sample if len(cells) == table.width]

    def travel(axis: str) -> float:
        values = np.array([[table.number(cells[columns[axis]]) for columns in people] for cells in rows])
        return float(np.nansum(np.abs(np.diff(values, axis=0))))

    return travel("z") > 3 * travel("y") and travel("z") > travel("x") / 5


def _holds_nanoseconds(header: list[str], column: int) -> bool:
    """Whether this is the second half of a stamp, as in `stamp.sec, stamp.nanosec`."""
    return column > 0 and ticks_per_second(header[column]) == 1e9 and ticks_per_second(header[column - 1]) == 1


def _without_header(table: Table) -> Layout:
    rows = [cells for _, cells in table.sample if len(cells) == table.width]
    if table.width == 8 and all(table.number(cells[3]) == 0 for cells in rows):
        return Layout(time=0, id=1, x=2, y=4)  # ETH's obsmat: frame, id, x, z, y, and the velocity likewise
    if table.width == 5 and all(is_date(cells[0]) and is_time_of_day(cells[1]) for cells in rows):
        return Layout(time=1, id=2, x=3, y=4)
    if table.width != 4:
        raise InputError(
            f"{table.path}: has {table.width} columns and no header; "
            f"give the numbers of those with the time, id, x and y, as in {option('columns', '1,2,3,4')}, "
            "and after them that of the class, if not all rows are people"
        )
    usual, swapped = Layout(time=0, id=1, x=2, y=3), Layout(time=1, id=0, x=2, y=3)
    if _stride(table, rows, swapped) < _stride(table, rows, usual) / 3:
        raise InputError(
            f"{table.path}: has no header, and its first column looks like the id, not the time; "
            f"give the numbers of the time, id, x and y, as in {option('columns', '2,1,3,4')}"
        )
    return usual


def _stride(table: Table, rows: list[list[str]], layout: Layout) -> float:
    """The median distance between someone's consecutive rows. It is short only if the ids really are the ids."""
    paths = defaultdict(list)
    for cells in rows:
        paths[cells[layout.id or 0]].append(complex(table.number(cells[layout.x]), table.number(cells[layout.y])))
    with np.errstate(all="ignore"):
        strides = np.concatenate([np.abs(np.diff(path)) for path in paths.values()] or [np.zeros(0)])
    return float(np.median(strides)) if 2 * len(strides) > len(rows) else np.inf


def _with_rest_of_time(table: Table, layout: Layout) -> Layout:
    """Adds the second column of a time that takes two."""
    cells = next((cells for _, cells in table.sample if len(cells) == table.width and cells[layout.time]), None)
    if cells is None:
        return layout
    others = [column for column in range(table.width) if column not in layout]
    if is_time_of_day(cells[layout.time]):
        return layout._replace(date=next((column for column in others if is_date(cells[column])), None))
    following = layout.time + 1
    if following in others and is_date(cells[layout.time]) and is_time_of_day(cells[following]):
        return layout._replace(date=layout.time, time=following)
    if following in others and table.header and _holds_nanoseconds(table.header, following):
        is_fraction = table.number(cells[layout.time]) % 1 == 0 and table.number(cells[following]) < 1e9
        return layout._replace(nanoseconds=following if is_fraction else None)
    return layout


_RATE = re.compile(
    r"(?:frame[ _-]?rate|fps|frames per second)\W*(?:(?:fps|hz)\W+)?(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?) ?fps", re.IGNORECASE
)
_UNIT = re.compile(r"(?:\bunits?\W+|\b(?:coordinates|positions)\W+(?:are )?in )([a-z]+)", re.IGNORECASE)


def _names_in_comments(table: Table) -> list[str] | None:
    """From a line such as `# id frame x/cm y/cm` or `% columns: t, id, x [m], y [m]`."""
    for line in reversed(table.preamble):
        listed = re.sub(r"^\W*(\w[\w ]*: )?", "", line)
        words = re.findall(r"[^\s,;]+(?: [(\[]\w+[)\]])?", listed)
        if len(words) == table.width and {"x", "y"} <= set(map(bare_name, words)):
            return words
    return None


def rate_in_comments(table: Table) -> float | None:
    rates = {float(found[1] or found[2]) for line in table.preamble for found in _RATE.finditer(line)}
    return (rates.pop() or None) if len(rates) == 1 else None


def unit_in_comments(table: Table) -> float | None:
    """In metres."""
    units = {metres_per_unit(found[1]) for line in table.preamble for found in _UNIT.finditer(line)} - {None}
    return units.pop() if len(units) == 1 else None


class RowStatus(IntEnum):
    SEEN = 0
    PREDICTED = 1
    LOST = 2


_LOST = "lost|outside|outof(view|frame|sight)|missing|invalid|deleted|removed|gone|absent|untracked|not(tracked|found)"
_PREDICTED = "generated|interpolated|extrapolated|predicted|guessed|imputed|coast(ed|ing)|synthetic|filled"
_SEEN = "valid|visible|detected|tracked|observed|measured|present|inview|found"
_YES, _NO = ("1", "1.0", "1,0", "true", "yes", "y", "t"), ("0", "0.0", "0,0", "false", "no", "n", "f")


class Flag:
    """One such column. Its name says what a yes means, or else its cells are words such as `lost`."""

    def __init__(self, column: int, name: str) -> None:
        self.column, self.name = column, name
        bare = bare_name(name).removeprefix("is").removesuffix("flag")
        self.is_flag = True
        self._by_cell: dict[str, RowStatus] = {}
        if status := _status_of(bare):
            self._by_cell = dict.fromkeys(_YES, status)
        elif re.fullmatch(_SEEN, bare):
            self._by_cell = dict.fromkeys(_NO, RowStatus.LOST)
        else:
            self.is_flag = re.fullmatch("(track(ing)?)?(status|state)|source|", bare) is not None and bool(name)

    def status(self, cell: str) -> RowStatus:
        cell = cell.lower()
        if cell not in self._by_cell:
            self._by_cell[cell] = _status_of(bare_name(cell))
        return self._by_cell[cell]


def _status_of(word: str) -> RowStatus:
    return (
        RowStatus.LOST
        if re.fullmatch(_LOST, word)
        else RowStatus.PREDICTED
        if re.fullmatch(_PREDICTED, word)
        else RowStatus.SEEN
    )
