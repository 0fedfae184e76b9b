"""What the volume keeps of its users: a home for each, and the hashes of their passwords."""

import errno
import stat

from fsserver.operations import entries, paths
from fsserver.operations.session import Identity, OpenFiles
from fsserver.storage.transaction import Transaction
from fsserver.structures import contents, inodes
from protocol import fs


def check_uid(uid: int) -> None:
    if not 1 <= uid <= fs.MAX_UID:
        raise OSError(errno.EINVAL, f"a user is a number from 1 to {fs.MAX_UID}, and {uid} is not")


def password_hash(txn: Transaction, uid: int) -> bytes | None:
    record = paths.child_of(txn, inodes.load(txn, txn.superblock.passwords_inode), b"%d" % uid)
    return contents.read(txn, record, 0, fs.MAX_PASSWORD_BYTES) if record else None


def set_password_hash(txn: Transaction, uid: int, hashed: bytes | None) -> None:
    passwords, name = inodes.load(txn, txn.superblock.passwords_inode), b"%d" % uid
    if record := paths.child_of(txn, passwords, name):
        entries.detach(txn, passwords, name, record)
        entries.drop_link(txn, OpenFiles(), record)
    if hashed:
        record = entries.create(txn, passwords, name, stat.S_IFREG | 0o600, uid, uid)
        contents.splice(txn, record, 0, 0, hashed)


def find_or_make_home(txn: Transaction, uid: int) -> Identity:
    home = root = paths.root(txn)
    if uid != fs.SUPERUSER:
        name = b"%d" % uid
        found = paths.child_of(txn, root, name)
        txn.ignores_byte_limit = txn.ignores_file_limit = True  # No quota locks a user out.
        home = found or entries.create(txn, root, name, stat.S_IFDIR | 0o755, uid, uid)
        if not home.is_directory or home.uid != uid:
            what = f"a directory of user {home.uid}" if home.is_directory else "not a directory"
            raise OSError(
                errno.EEXIST,
                f"/{uid} cannot be the home of user {uid}: it is {what}."
                " The superuser can move it away",
            )
    return home.number, home.generation
