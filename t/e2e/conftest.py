import contextlib

import pytest

pytest.register_assert_rewrite("harness")
import harness  # noqa: E402


@pytest.fixture
def start():
    """start(*flags) gives a running server, which is stopped after the test."""
    with contextlib.ExitStack() as servers:
        def start_server(*flags, **options):
            server = harness.Server(*flags, **options)
            servers.callback(server.stop)
            return server
        yield start_server


@pytest.fixture
def client(start):
    with start().connect() as connection:
        yield connection
