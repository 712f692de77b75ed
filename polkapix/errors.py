"""The one kind of error that users are meant to read."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class PolkapixError(ValueError):
    """Bad input or a failed solution. The message names the cause and the cure."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


@contextmanager
def prefixed(place: object) -> Iterator[None]:
    """Say in which file or key an error arose, unless its message starts with that."""
    try:
        yield
    except PolkapixError as error:
        if str(error).startswith(str(place)):
            raise
        raise PolkapixError(f"{place}: {error}") from None
