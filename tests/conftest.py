import gc
import os
import shutil
import signal

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # `make test &` in a script, or nohup, starts us with signals ignored. Every program that a
    # test starts would inherit that, and ignore the signal that the test sends it.
    for number, usual in [
        (signal.SIGINT, signal.default_int_handler),
        (signal.SIGQUIT, signal.SIG_DFL),
        (signal.SIGHUP, signal.SIG_DFL),
    ]:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, usual)
    config.addinivalue_line("markers", "needs(*things): programs on PATH, 'root' or 'fuse'")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would go through every module and every test again.


def _available(thing):
    if thing == "root":
        return os.geteuid() == 0
    if thing == "fuse":
        return bool(shutil.which("fusermount3")) and os.access("/dev/fuse", os.W_OK)
    return bool(shutil.which(thing))


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        if missing := [thing for thing in marker.args if not _available(thing)]:
            pytest.skip(f"needs {', '.join(missing)}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"no test may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _private_home(tmp_path_factory, monkeypatch):
    """No test sees, or writes to, the real user's image, history or settings."""
    home = tmp_path_factory.mktemp("home")
    for name in ("XDG_DATA_HOME", "XDG_STATE_HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
        monkeypatch.setenv(name, str(home))
    for name in [name for name in os.environ if name.startswith("PLATTERFS_")]:
        monkeypatch.delenv(name)
    for name in ("MAKEFLAGS", "ARGS"):  # What `make test` was given is not for a test's own make.
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def stack(tmp_path):
    """Both servers, as real processes, on a fresh 32 MiB image."""
    from tests.stack import Stack

    with Stack(tmp_path) as running:
        yield running
