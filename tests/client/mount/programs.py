"""Real programs, each of which checks its own work in the directory that it is given."""

import contextlib
import os
import random
import shutil
import sqlite3
import subprocess
import sys

import pytest


def sh(script, cwd, **variables):
    environment = {**os.environ, "GIT_CONFIG_GLOBAL": os.devnull}
    environment |= {name: str(value) for name, value in variables.items()}
    result = subprocess.run(
        ["sh", "-euc", script], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def add_oddities(source):
    (source / "random").write_bytes(random.Random(1).randbytes(300_000))
    (source / "hard").hardlink_to(source / "random")
    (source / "soft").symlink_to("random")
    (source / "empty").mkdir(0o700)
    os.setxattr(source / "random", "user.colour", b"blue")


def git(here, source):
    script = """
        git init -q --bare "$source.git"
        git --git-dir="$source.git" --work-tree="$source" add -A
        git --git-dir="$source.git" --work-tree="$source" -c user.name=t -c user.email=t@invalid \
            commit -qm first
        git clone -q "file://$source.git" clone
        cd clone && git gc -q && git fsck --strict --full && git status --porcelain
    """
    assert sh(script, here, source=source) == ""
    assert (here / "clone/random").read_bytes() == (source / "random").read_bytes()


def tar(here, source):
    script = """
        tar -C "$source" --format=posix -cf "$source.tar" .
        tar -xpf "$source.tar" && tar -df "$source.tar" && diff -r --no-dereference "$source" .
    """
    assert sh(script, here, source=source) == ""


def rsync(here, source):
    script = 'rsync -aHX "$source/" copy && rsync -aHXci --delete "$source/" copy'
    assert sh(script, here, source=source) == ""
    assert (here / "copy/hard").samefile(here / "copy/random")
    assert os.getxattr(here / "copy/hard", "user.colour") == b"blue"


class Suite:
    """A subclass gives the sizes: `tree`, a folder to copy, `rows` and `fio_size`."""

    @pytest.mark.parametrize(
        "copy",
        [pytest.param(each, marks=pytest.mark.needs(each.__name__)) for each in (git, tar, rsync)],
    )
    def test_a_tree_is_copied_faithfully_by(self, here, tmp_path, copy):
        skipped = shutil.ignore_patterns("__pycache__", "site-packages")
        source = shutil.copytree(self.tree, tmp_path / "source", ignore=skipped)
        add_oddities(source)
        copy(here, source)

    def test_sqlite_in_wal_mode_keeps_the_rows_of_two_writers(self, here):
        writer = f"""if True:
            import sqlite3
            db = sqlite3.connect("db", timeout=100)
            for row in range({self.rows}):
                with db:
                    db.execute("insert into t values (?, randomblob(2000))", (row,))
        """
        with contextlib.closing(sqlite3.connect(here / "db")) as db:
            assert db.execute("pragma journal_mode=wal").fetchall() == [("wal",)]
            db.execute("create table t (n, filler)")
            writers = [subprocess.Popen([sys.executable, "-c", writer], cwd=here) for _ in "12"]
            assert [each.wait() for each in writers] == [0, 0]
        with contextlib.closing(sqlite3.connect(here / "db")) as db:
            assert db.execute("pragma integrity_check").fetchall() == [("ok",)]
            found = [row for (row,) in db.execute("select n from t order by n")]
            assert found == sorted([*range(self.rows)] * 2)

    @pytest.mark.needs("cc")
    def test_a_c_program_compiles_and_runs(self, here):
        (here / "a.c").write_text('#include <stdio.h>\nint main(void) { printf("%d", 6 * 7); }\n')
        assert sh("cc -c a.c && cc -o a a.o && ./a", here) == "42"

    @pytest.mark.needs("fio")
    def test_fio_verifies_its_random_writes(self, here):
        """It drops the kernel's cache of the file before it verifies."""
        job = (
            f"fio --name=a --rw=randwrite --bsrange=512-64k --size={self.fio_size} --verify=crc32c"
        )
        assert "err= 0" in sh(f"{job} --do_verify=0 && {job} --verify_only", here)
