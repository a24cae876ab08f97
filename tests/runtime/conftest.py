import pytest

from tests.runtime.helpers import run_here, whole_graph


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The folder of a run of the whole graph in one batch and one shard."""
    folder = tmp_path_factory.mktemp("undisturbed")
    run_here(folder, whole_graph())
    return folder
