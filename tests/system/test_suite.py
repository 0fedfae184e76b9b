"""The test suite itself, however it is started."""

import signal
import subprocess
import sys


def test_a_program_that_a_test_starts_can_be_interrupted():
    for number in (signal.SIGINT, signal.SIGHUP):
        command = ["sh", "-c", f"kill -{number.name.removeprefix('SIG')} $$"]
        assert subprocess.run(command).returncode == -number


def test_that_holds_when_the_suite_runs_in_the_background_of_a_script(pytestconfig):
    test = f"{__file__}::test_a_program_that_a_test_starts_can_be_interrupted"
    script = 'trap "" HUP; "$@" & wait $!'
    command = ["sh", "-c", script, "sh", sys.executable, "-m", "pytest", "-q", test]
    result = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
