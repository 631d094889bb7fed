"""Which of a tracker's classes are people."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from deepdecs.feedback import log
from deepdecs.mobile.recordings.options import option
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.sources.selection import Selection

_ON_FOOT = re.compile("pedestrians?|peds?|persons?|people|humans?", re.IGNORECASE)
#: Traffic, where a file tells it from pedestrians.
_ON_WHEELS = re.compile("(bi|tri|motor)?(cycle|cyclist|bike|biker)s?|e?scooter|skater|moped", re.IGNORECASE)
_MAX_LISTED = 8


def is_on_foot(name: str) -> bool:
    return _ON_FOOT.fullmatch(name) is not None


def people_among(path: Path, where: str, rows: Counter[str], wanted: Collection[str] | None) -> set[str]:
    """The classes that count, of those in `rows`. Unless some are `wanted`, a name that may mean a person does."""
    selection, tells_walkers = Selection(wanted or ()), any(map(is_on_foot, rows))

    def is_person(written: str) -> bool:
        name = unicodedata.normalize("NFKC", written)
        if wanted:
            return selection.takes(name, 0)
        words = re.findall(r"[^\W_]+", name)
        if any(map(is_on_foot, words)):
            return True
        is_traffic = tells_walkers and any(map(_ON_WHEELS.fullmatch, words))
        return not is_traffic and all(selection.takes(word, 0) for word in [name, *words[-1:]])

    taken = set(filter(is_person, rows))
    remedy = f"name the classes that count with {option('classes')}"
    if not taken:
        raise InputError(f"{path}: {where} holds only {_listed(rows)}; {remedy}")
    if left_out := set(rows) - taken:
        count = sum(rows[name] for name in left_out)
        message = f"{path}: by {where}, took {_listed(taken)} and left out {count:,} row(s) of {_listed(left_out)}"
        log.warning(message if wanted else f"{message}; to choose otherwise, {remedy}")
    elif len(taken) > 1 and not wanted:
        log.warning(f"{path}: took all of {_listed(taken)} in {where} for people; if some are not, {remedy}")
    return taken


def _listed(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in sorted(names)[:_MAX_LISTED]) + (", …" if len(names) > _MAX_LISTED else "")
