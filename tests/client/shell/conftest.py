import pytest

from tests.client.shell.inprocess import run


@pytest.fixture
def sh(_long_lived_stack):
    """Runs lines in this process, on a fresh volume, and returns what they print."""

    def sh(*lines, **options):
        return run(_long_lived_stack.socket, *lines, **options).decode(errors="surrogateescape")

    sh.socket = _long_lived_stack.socket
    assert sh("f") == "Yes\n"
    return sh
