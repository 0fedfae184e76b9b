"""Compiles the hot modules with mypyc, where that can be done. pyproject.toml has all the rest.

The source is always installed too, and runs unchanged wherever there is no compiled module.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.build import build
from setuptools.command.build_ext import build_ext

HOT_MODULES = {
    "protocol": "calls framing inbox schema",
    "platterfs_shared/process": "polling",
    "fsserver": "volume",
    "fsserver/format": "block directory filemap groups inode quotas slices snapshots superblock",
    "fsserver/storage": "cache committer fetcher quotas runs snapshots store transaction",
    "fsserver/structures": "*",
    "fsserver/operations": "*",
    "fsserver/service": "backlog dispatch peer",
    "client/mount": "attributes contents delegation device dispatch files inodes kernel link"
    " listing locking lookups loop names paths prefetch remote shown spares",
    "client/shell/language": "operands parser",
    "client/shell/engine": "pipeline",
}
MYPY_OPTIONS = ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
FAILURE_NOTE = "platterfs_shared/process/compile-failure.txt"

WANTED = os.environ.get("PLATTERFS_COMPILE", "1").strip().lower() not in ("0", "no", "false", "off")


def hot_files():
    files = []
    for folder, names in HOT_MODULES.items():
        for name in names.split():
            found = sorted(Path(folder).glob(f"{name}.py"))
            if not found:
                raise FileNotFoundError(f"setup.py lists {folder}/{name}.py, which is not there")
            files += [str(path) for path in found if path.stem != "__init__"]
    return files


def build_extensions(extensions, scratch):
    """Returns the folder that holds them, laid out as the packages are."""
    command = build_ext(Distribution({"ext_modules": extensions}))
    command.build_lib, command.build_temp = f"{scratch}/lib", f"{scratch}/objects"
    command.ensure_finalized()
    command.run()
    return command.build_lib


def compile_core(scratch):
    from mypyc.build import mypycify

    options = [*MYPY_OPTIONS, f"--cache-dir={scratch}/cache"]
    extensions = mypycify(
        options + hot_files(),
        opt_level="1",  # Higher levels take twice as long to compile, and gain little.
        debug_level="0",
        group_name="platterfs_shared.core",
        target_dir=f"{scratch}/source",
    )
    for extension in extensions:  # A newer compiler's warning is no reason to give up.
        extension.extra_compile_args = [x for x in extension.extra_compile_args if x != "-Werror"]
    return build_extensions(extensions, scratch)


def say_loudly(message):
    """pip hides what a build prints, so this goes to the terminal itself if there is one."""
    print(message, file=sys.stderr)
    with contextlib.suppress(OSError), open("/dev/tty", "w") as terminal:
        if not sys.stderr.isatty():
            print(f"\n{message}", file=terminal)


class BuildAfresh(build):
    def run(self):
        """A compiled module that an earlier build left behind would hide today's source."""
        if Path(self.build_base).resolve() in Path(self.build_lib).resolve().parents:
            shutil.rmtree(self.build_lib, ignore_errors=True)
        super().run()


class CompileIfPossible(build_ext):
    def run(self):
        if self.editable_mode or self.inplace:  # An edit to the source must take effect at once.
            return
        with tempfile.TemporaryDirectory() as scratch:
            try:
                compiled = compile_core(scratch)
            except (Exception, SystemExit) as error:
                cause = "mypyc refused the source" if isinstance(error, SystemExit) else error
                Path(self.build_lib, FAILURE_NOTE).write_text(f"{cause}\n")
                say_loudly(
                    f"warning: PlatterFS could not be compiled, and will run more slowly: {cause}\n"
                    "It needs a C compiler and Python's headers; `pip install -v` shows more."
                )
            else:
                shutil.copytree(compiled, self.build_lib, dirs_exist_ok=True)  # All, or none.


class MaybeCompiled(Distribution):
    def has_ext_modules(self):
        return WANTED


setup(distclass=MaybeCompiled, cmdclass={"build": BuildAfresh, "build_ext": CompileIfPossible})
