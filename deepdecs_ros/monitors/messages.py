"""The messages on `truth` and `decision`, as the monitor reads them.

Anything with the fields of a `diagnostic_msgs/DiagnosticArray` will do, so a bag is read with no ROS installed.
"""

import json
from typing import Any

from deepdecs_ros.control.records import Basis, Decision
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.labels import Label, Stretch
from deepdecs_ros.stamps import stamp_in

_LONGEST_STRETCH = 1000.0  # seconds or metres
_ALWAYS_IN_A_STRETCH = ("metres", "driven", "waited", "contact")


def label_values(label: Label) -> dict[str, object]:
    """The values of the message that `read_label` reads back."""
    known = {} if label.true_class is None else {"class": label.true_class}
    return known | (label.stretch._asdict() if label.stretch else {})


def read_label(message: Any) -> Label:
    """Raises InputError if the message is no label."""
    if len(message.status) != 1:
        raise InputError(f"a label has one status, not {len(message.status)}")
    values = {pair.key: _value(pair.value) for pair in message.status[0].values}
    true_class, has_stretch = values.get("class"), not values.keys().isdisjoint(_ALWAYS_IN_A_STRETCH)
    if true_class is None and not has_stretch:
        raise InputError("a label needs a value with the key 'class'")
    if type(true_class) not in (int, str, type(None)):
        true_class = next(pair.value for pair in message.status[0].values if pair.key == "class")
    return Label(stamp_in(message.header), true_class, _stretch(values) if has_stretch else None)


def read_decision(message: Any) -> Decision:
    """Raises InputError if the message is no decision."""
    try:
        (status,) = message.status
        values = {pair.key: json.loads(pair.value) for pair in status.values}
        basis = Basis(**values["basis"]) if values["basis"] else None
        if basis and not (type(basis.stamp) is int and isinstance(basis.grades, dict)):
            raise ValueError("its basis needs a whole stamp, and grades by verifier")
        safe = values["safe"] is not False
        return Decision(
            status.hardware_id, stamp_in(message.header), status.name, safe, fault=status.message, basis=basis
        )
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"a malformed decision ({error})") from None


def _value(text: str) -> Any:
    """JSON, or else the text itself, so that a class's name needs no quotes."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _stretch(values: dict[str, Any]) -> Stretch:
    values = Stretch._field_defaults | values
    for key in ("metres", "driven", "waited", "impact", "people"):
        if type(values.get(key)) not in (int, float) or not 0 <= values[key] <= _LONGEST_STRETCH:
            raise InputError(f"a label's '{key}' must be a number from 0 to {_LONGEST_STRETCH:g}")
    if type(values.get("contact")) is not bool:
        raise InputError("a label's 'contact' must be true or false")
    return Stretch(*(values[key] for key in Stretch._fields))
