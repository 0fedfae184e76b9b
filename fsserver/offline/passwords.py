"""Mends the directory of passwords. An account whose password is lost is locked, never opened."""

import stat

from fsserver.format.block import BLOCK_BYTES
from fsserver.format.directory import entry_inode
from fsserver.format.filemap import MapNode, Run
from fsserver.format.inode import INTERNAL, Inode
from fsserver.offline.model import Model
from fsserver.offline.naming import give_name, is_taken, uid_named
from fsserver.offline.slices import Slices
from fsserver.offline.trees import all_entries

_RECORD = stat.S_IFREG | INTERNAL


def mend_passwords(model: Model, slices: Slices) -> None:
    inodes, passwords = model.inodes, model.directories[model.superblock.passwords_inode]
    for name, value in all_entries(model.reader, passwords.tree):
        number = entry_inode(value)
        if name not in passwords.dropped and not inodes.is_proved(number):
            record = inodes[number]
            if not (record.checksum and _is_hash(record, slices) and uid_named(name) == record.uid):
                passwords.dropped.add(name)
                inodes.set_names(number, 0)
    users = passwords.dropped | {
        name for parent, name in model.old_places.values() if parent == passwords.number
    }

    returned = 0
    if not passwords.is_complete:  # A record's owner is its user, so it can do without its name.
        unnamed = [n for n in inodes.miscounted() if inodes.kind(n) == _RECORD]
        records = [inodes[number] for number in unnamed if not inodes.names(number)]
        for record in sorted(records, key=lambda record: -record.ctime_ns):
            name = b"%d" % record.uid
            is_sound = inodes.is_proved(record.number) or record.checksum
            if is_sound and _is_hash(record, slices) and not is_taken(model, passwords, name):
                give_name(model, passwords, name, record.number)
                returned += 1

    for uid in sorted(filter(None, map(uid_named, users))):
        if not is_taken(model, passwords, b"%d" % uid):
            lock = model.make_inode(stat.S_IFREG | 0o600, INTERNAL)
            lock.uid = lock.gid = uid
            lock.map, lock.size = MapNode(0, [Run(BLOCK_BYTES)]), BLOCK_BYTES  # No hash is zeros.
            give_name(model, passwords, b"%d" % uid, lock.number)
            model.losses.append((0, f"the password of user {uid}"))
            model.advice.append(
                f"User {uid} is locked out, as the password is lost."
                f" Run platterfs-fsck --reset-password {uid}, and then set a new one."
            )
    if passwords.size is None:
        some_are_missing = not passwords.tree.leaves or bool(passwords.tree.damage)
    else:
        some_are_missing = passwords.tree.entries + returned < passwords.size
    if some_are_missing:
        model.advice.append(
            "The list of passwords was damaged, so a user who had one may now have none."
            " Set them again with passwd; --reset-password UID lets in one who is locked out."
        )


def _is_hash(record: Inode, slices: Slices) -> bool:
    return bool(record.start) and not record.is_directory and slices.read(record)[:7] == b"$argon2"
