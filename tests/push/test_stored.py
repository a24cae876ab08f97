"""A spool stored by every release is read by this one. Never rewrite the archive; add one for a new format."""

import shutil
from pathlib import Path

from oddflow.actors.archive import read_state
from tests.push.helpers import http_in, opened, rest


def test_readings_acknowledged_after_a_stored_checkpoint_are_given(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("stored-spool-1.zip"), tmp_path)
    with (
        (tmp_path / "state.zip").open("rb") as file,
        opened(http_in(), tmp_path / "node", read_state(file)) as source,
    ):
        assert rest(source).select("sensor", "value").rows() == [("a", 2.0), ("b", 3.0)]
