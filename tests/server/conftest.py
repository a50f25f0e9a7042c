import pytest

from support.coordinator import running_hub


@pytest.fixture(params=["sqlite", "postgres"])
def database(request):
    """The `database` setting for each store, so that one suite holds both to the same contract."""
    return request.getfixturevalue("postgres_url") if request.param == "postgres" else None


@pytest.fixture
def hub(tmp_path, database):
    with running_hub(tmp_path, database=database) as hub:
        yield hub
