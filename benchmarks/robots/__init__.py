"""Black-box robots. They know a safety layer only by its topics, and share no code with the project.

Points and vectors in the plane are complex numbers.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
