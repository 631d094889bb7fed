"""The errors that users are meant to read, without a traceback."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

_MAX_LISTED = 20


class DeepDecsError(Exception):
    """Base of every error that names its own cause."""


class InputError(DeepDecsError):
    """A file, option or observation cannot be used."""


class BundleError(InputError):
    """A bundle is damaged, or its parts do not belong together."""


class MissingExtraError(DeepDecsError):
    """An optional dependency is not installed."""


class InfeasibleError(DeepDecsError):
    """No controller meets the requirements."""


class MismatchError(DeepDecsError):
    """Storm's independent check contradicts a computed value."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known name, or else all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    if nearest:
        return f"; did you mean '{nearest[0]}'?"
    if not names:
        return ""
    listed = names if len(names) <= _MAX_LISTED else [*names[:_MAX_LISTED], "…"]
    return f"; known: {', '.join(listed)}"


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Put the file, or other place, in front of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
