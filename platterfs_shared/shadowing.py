"""Importing this checks that no file of the user's has the name of one of our packages.

Python looks beside the script first, so a `client.py` there would be run in place of our `client`.
The error that followed would not say why.
"""

import os
import sys
from importlib.util import find_spec

_PACKAGES = ("client", "protocol")
_OUR_FOLDER = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))


def _impostor(name: str) -> str | None:
    """The file or folder that `import name` would give, unless it is ours."""
    if name in sys.modules:
        module = sys.modules[name]
        file, folders = getattr(module, "__file__", None), getattr(module, "__path__", [])
    elif spec := find_spec(name):
        file, folders = spec.origin, spec.submodule_search_locations or []
    else:
        return None
    path = file or next(iter(folders), None)
    ours = os.path.join(_OUR_FOLDER, name)
    return None if not path or os.path.dirname(os.path.realpath(path)) == ours else path


def _check() -> None:
    for name in _PACKAGES:
        if path := _impostor(name):
            message = f"{path} hides PlatterFS's own package '{name}': give it another name"
            if sys.argv[:1] == ["-m"] and {"platterfs", "-mplatterfs"} & set(sys.orig_argv):
                print(f"platterfs: {message}", file=sys.stderr)
                sys.exit(2)
            raise ImportError(message, name=name, path=path)


_check()
