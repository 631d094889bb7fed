"""The array type of signatures, and quicker forms of NumPy functions that one robot calls on a few numbers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def clamp(values: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip`, without its checks in Python."""
    return np.asarray(np.minimum(np.maximum(values, low), high))


def indices(mask: Array) -> Array:
    """`np.flatnonzero`, likewise."""
    return mask.ravel().nonzero()[0]
