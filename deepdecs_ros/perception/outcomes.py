"""The numbering of verifier outcomes: a mixed-radix number whose lowest digit is the first verifier's grade."""

import math
from collections.abc import Sequence
from typing import Any


def outcome_number(values: Sequence[Any], grades: Sequence[int]) -> Any:
    """The outcome in which verifier i, of grades[i] grades, gave values[i]: integers, or arrays of them."""
    return sum(value * math.prod(grades[:index]) for index, value in enumerate(values))


def outcome_values(number: int, grades: Sequence[int]) -> tuple[int, ...]:
    """The inverse of `outcome_number`."""
    return tuple(number // math.prod(grades[:index]) % count for index, count in enumerate(grades))
