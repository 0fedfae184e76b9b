"""The requests that are one transaction each, and the function that performs each."""

from collections.abc import Callable
from typing import Any, Final

from fsserver.operations import access, attributes, cwd, files, holes, names, spares, usage, xattrs
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from protocol import fs, mounts
from protocol.errors import error_message, printable
from protocol.holes import Allocate, CopyRange, OpenUnnamed, Punch
from protocol.schema import Request

OPERATIONS: dict[type[Request], Callable[[Transaction, Session, Any], Any]] = {
    fs.Chdir: cwd.change,
    fs.Lookup: attributes.lookup,
    fs.List: names.list_page,
    fs.Create: names.create,
    fs.Link: names.link,
    fs.Readlink: names.readlink,
    fs.Unlink: names.unlink,
    fs.Rmdir: names.rmdir,
    fs.Rename: names.rename,
    fs.Open: files.open_file,
    fs.Pin: files.pin,
    fs.Stage: files.stage,
    fs.Close: files.close,
    fs.Read: files.read,
    fs.Extents: files.extents,
    fs.Write: files.write,
    fs.Replace: files.replace,
    fs.WriteNew: files.write_new,
    fs.Insert: files.insert,
    fs.DeleteRange: files.delete_range,
    fs.Setattr: attributes.set_attributes,
    fs.SetLevel: attributes.set_level,
    fs.Getxattr: xattrs.get,
    fs.Listxattr: xattrs.list_names,
    fs.Setxattr: xattrs.put,
    fs.Statfs: usage.statfs,
    Punch: holes.punch,
    Allocate: holes.allocate,
    CopyRange: holes.copy_range,
    OpenUnnamed: spares.open_unnamed,
    mounts.RenameWhiteout: names.rename_whiteout,
    mounts.CheckPast: files.check_past,
    mounts.ReadFiles: files.read_files,
    mounts.Reopen: spares.reopen,
    mounts.MakeSpares: spares.make_spares,
    mounts.NameSpare: spares.name_spare,
}

_MAX_SHOWN_BYTES: Final = 300


def perform(session: Session, request: Request, txn: Transaction) -> Any:
    access.require_login(session)
    return OPERATIONS[type(request)](txn, session, request)


def perform_at(now_ns: int, session: Session, request: Request, txn: Transaction) -> Any:
    txn.now_ns = now_ns
    return perform(session, request, txn)


def naming(request: Request, error: OSError) -> OSError:
    """The error, with the paths that the request named in front of its cause."""
    given = filter(None, (getattr(request, "path", None), getattr(request, "new_path", None)))
    shown = " -> ".join(
        printable(path[:_MAX_SHOWN_BYTES]) + ("..." if path[_MAX_SHOWN_BYTES:] else "")
        for path in given
    )
    return OSError(error.errno, f"{shown}: {error_message(error)}") if shown else error
