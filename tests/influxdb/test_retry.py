import logging
import time
from email.utils import formatdate

import pytest

from oddflow.connectors.retry import (
    LONGEST_RETRY_AFTER,
    Backoff,
    Unavailable,
    is_transient,
    retry_after_seconds,
)


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("3", 3),
        (" 1.5", 1.5),
        (None, 0),
        ("soon", 0),
        ("-4", 0),
        ("nan", 0),
        ("9" * 400, LONGEST_RETRY_AFTER),
    ],
)
def test_retry_after(header, seconds):
    assert retry_after_seconds(header) == seconds


def test_retry_after_as_a_date():
    assert 80 < retry_after_seconds(formatdate(time.time() + 100, usegmt=True)) <= 100
    assert retry_after_seconds(formatdate(0, usegmt=True)) == 0


def test_statuses():
    assert all(map(is_transient, [408, 429, 500, 502, 503, 504]))
    assert not any(map(is_transient, [301, 400, 401, 403, 404, 413, 422, 501]))


def test_patience_ends_the_wait(caplog):
    attempts = []

    def attempt():
        attempts.append(1)
        raise Unavailable("Down.", retry_after="60" if len(attempts) == 3 else None)

    with pytest.raises(Unavailable):
        Backoff(logging.getLogger("test"), "The server").persist(attempt, patience=30)
    assert len(attempts) == 3 and len(caplog.messages) == 1
