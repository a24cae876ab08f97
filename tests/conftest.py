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


# The contract tests compile the kernels, which all actors would otherwise do at once. The file tests keep the other
# worker busy meanwhile. Then comes the longest file, so that it does not run alone at the end.
FIRST = ("tests/contract/", "tests/files/", "tests/runtime/test_durability.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(start) for start in FIRST])


@pytest.fixture(scope="session")
def data_dir():
    folder = data.data_dir()
    if not folder.is_dir():
        missing(f"no public corpora in {folder}; set ODDFLOW_DATA")
    return folder
