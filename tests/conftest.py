import os

# Tests run side by side, and BLAS threads that spin against each other are far slower than one each.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import pytest
from hypothesis import HealthCheck, settings

from support.mariadb import running_mariadb
from support.postgres import running_postgres

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture
def postgres_url(postgres):
    """A new, empty database on a real server."""
    return postgres.new_database()


@pytest.fixture(scope="session")
def mariadb():
    with running_mariadb() as server:
        yield server


@pytest.fixture
def mariadb_url(mariadb):
    """A new, empty database on a real server. For tests marked `full`."""
    return mariadb.new_database()
