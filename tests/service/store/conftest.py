from contextlib import ExitStack, closing

import pytest

from service.store.postgres.database import PostgresDatabase
from service.store.postgres.presence import Presence
from service.store.sqlite import SqliteDatabase
from service.store.store import Store
from tests.postgres import Postgres


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as running:
        yield running


@pytest.fixture(scope="session")
def english_database(postgres):
    """It sorts and folds text by a language's rules, as most databases in use do."""
    return postgres.new_database("LOCALE_PROVIDER icu ICU_LOCALE 'en'")


@pytest.fixture
def address(postgres, english_database):
    return postgres.new_schema(english_database)


@pytest.fixture(params=["sqlite", "postgres"])
def open_store(request, tmp_path):
    """Opens the test's one database as a server would, after closing it if it was open."""
    with ExitStack() as stack:

        def reopen():
            stack.close()
            if request.param == "sqlite":
                return Store(stack.enter_context(closing(SqliteDatabase(tmp_path, sync=False))))
            database = PostgresDatabase(request.getfixturevalue("address"))
            stack.callback(database.close)
            stack.callback(Presence(database, None).close)
            return Store(database)

        yield reopen


@pytest.fixture
def store(open_store):
    return open_store()
