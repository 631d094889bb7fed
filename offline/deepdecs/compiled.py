"""Loops compiled by Numba, which is imported only when one first runs.

The import takes over a second, and a first compilation several more, so small problems run them `interpreted`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_interpreting = ContextVar("interpreting", default=False)


class Kernel(Generic[Arguments, Result]):
    """A function that is cached on disk once compiled, and runs without the interpreter's lock."""

    def __init__(self, function: Callable[Arguments, Result], **options: Any) -> None:
        self._function, self._options = function, options

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return (self._function if _interpreting.get() else self._compiled)(*arguments, **keywords)

    @functools.cached_property
    def _compiled(self) -> Callable[Arguments, Result]:
        import numba

        return numba.njit(cache=True, nogil=True, **self._options)(self._function)  # type: ignore[no-any-return]

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when one kernel calls another."""
        return self._compiled._numba_type_  # type: ignore[attr-defined]


def arithmetic_kernel(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
    """For loops that SIMD should serve: a product and a sum may be fused, and no division is tested for zero."""
    return Kernel(function, error_model="numpy", fastmath={"contract"})


@contextlib.contextmanager
def interpreted() -> Iterator[None]:
    """Within this block, and in this thread, kernels run as plain Python: at once, but a thousand times as slowly."""
    token = _interpreting.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _interpreting.reset(token)
