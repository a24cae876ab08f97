"""Failures that are explained to the user in one message, without a traceback."""

import difflib
from collections.abc import Iterable


class OddflowError(Exception):
    exit_code = 1


class InputError(OddflowError):
    """A bad flow, flag or file."""

    exit_code = 2


class RunError(OddflowError):
    """A failure at run time: a server, a disk, an actor."""


def suggestion(given: str, allowed: Iterable[str]) -> str:
    """A sentence naming the nearest spelling, with a leading space, or nothing."""
    nearest = difflib.get_close_matches(given, list(allowed), n=1)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""
