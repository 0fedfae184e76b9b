"""The working directory. A session holds the directory itself, so it follows a rename."""

import posixpath

from fsserver.operations import access, past, paths
from fsserver.operations.session import Session
from fsserver.storage.transaction import Transaction
from protocol import fs


def change(txn: Transaction, session: Session, request: fs.Chdir) -> None:
    directory = paths.browse(txn, session, request.path, None)
    if not directory.is_directory:
        raise paths.not_a_directory()
    access.require(session, directory, access.ENTER)
    past.require(txn, session, directory, access.ENTER)
    address = past.address_of(txn, directory)

    def enter() -> None:
        session.cwd = address, directory.generation
        guess = posixpath.normpath(posixpath.join(session.cwd_path, request.path))
        session.cwd_path = b"/" + guess.lstrip(b"/")[-fs.MAX_PATH_BYTES :]

    txn.on_success.append(enter)
