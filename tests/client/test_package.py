"""`import platterfs`, as a user's program meets it."""

import inspect
import pydoc
import subprocess
import sys

import pytest

import platterfs


def python(folder, *arguments, script=""):
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=folder, input=script, capture_output=True, text=True, timeout=60
    )


def test_the_package_runs_as_the_shell(tmp_path):
    done = python(tmp_path, "-m", "platterfs", "--temp", script="mk a\nw a 2 hi\ncat a\n")
    assert done.returncode == 0, done.stderr
    assert "hi" in done.stdout.split()


@pytest.mark.parametrize("name", ["client.py", "protocol.py", "client/__init__.py"])
@pytest.mark.parametrize(
    "use", ["import platterfs", "import fsspec; fsspec.get_filesystem_class('platterfs')", None]
)
def test_a_file_that_hides_one_of_our_packages_is_named_and_not_run(tmp_path, name, use):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("print('I ran')")
    done = python(tmp_path, *(["-c", use] if use else ["-m", "platterfs"]))
    assert done.returncode and not done.stdout
    assert f"{tmp_path / name} hides PlatterFS's own package" in done.stderr
    assert use or len(done.stderr.splitlines()) == 1


def test_a_script_that_is_itself_called_client_is_named(tmp_path):
    (tmp_path / "client.py").write_text("import platterfs")
    assert f"{tmp_path / 'client.py'} hides" in python(tmp_path, "client.py").stderr


def test_the_older_import_names_the_file_too(tmp_path):
    (tmp_path / "protocol.py").touch()
    assert f"{tmp_path / 'protocol.py'} hides" in python(tmp_path, "-c", "import client").stderr


@pytest.mark.parametrize("module", [platterfs, platterfs.aio])
def test_help_describes_every_public_name(module):
    shown = pydoc.render_doc(module, renderer=pydoc.plaintext)
    for name in set(module.__all__) - {"aio"}:
        value = getattr(module, name)
        assert value.__doc__.splitlines()[0] in shown, name
    for kind in (module.Client, module.Handle):
        methods = inspect.getmembers(kind, inspect.isfunction)
        assert [name for name, it in methods if name[0] != "_" and not inspect.getdoc(it)] == []
