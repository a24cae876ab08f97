from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks import data
from tests.needs import missing

# Each module in tests/fixtures offers its fixtures to every test.
pytest_plugins = [
    f"tests.fixtures.{path.stem}" for path in sorted(Path(__file__).parent.glob("fixtures/[a-z]*.py"))
]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = data.data_dir()
    if not folder.is_dir():
        missing(f"no public corpora in {folder}; set ODDFLOW_DATA")
    return folder
