"""An oracle: the same file system as plain Python objects. It shares no code with the server.

A refused request raises Refused with every errno that applies, since POSIX allows any of them.
"""

import copy
import itertools
import stat
from dataclasses import dataclass, field
from errno import (
    EACCES,
    EBUSY,
    EEXIST,
    EINVAL,
    EISDIR,
    ELOOP,
    ENODATA,
    ENOENT,
    ENOTDIR,
    ENOTEMPTY,
    EPERM,
    EROFS,
)

LIST = b".snapshots"


class Refused(Exception):
    def __init__(self, *errnos):
        super().__init__(*errnos)
        self.errnos = set(errnos)


def refuse(*rules):
    """Each rule is (condition, errno)."""
    if errnos := [errno for condition, errno in rules if condition]:
        raise Refused(*errnos)


@dataclass(eq=False)
class Node:
    mode: int
    uid: int
    gid: int
    data: bytes = b""
    children: dict = field(default_factory=dict)
    xattrs: dict = field(default_factory=dict)
    parent: "Node | None" = None
    identity: int = field(default_factory=itertools.count().__next__)
    """A file and its past selves have the same."""
    is_past: bool = False

    @property
    def is_dir(self):
        return stat.S_ISDIR(self.mode)

    @property
    def is_link(self):
        return stat.S_ISLNK(self.mode)

    def denies(self, uid, bits):
        triple = self.mode >> (6 if uid == self.uid else 3 if uid == self.gid else 0)
        return uid != 1 and triple & bits != bits

    def copied(self, *, is_past):
        """A root, with all that is below it."""
        root = copy.deepcopy(self, {id(self.parent): None} if self.parent is not self else {})
        root.parent = root
        for node in root.everything():
            node.is_past = is_past
        return root

    def everything(self):
        yield self
        for child in self.children.values():
            yield from child.everything()

    def contains(self, other):
        return other is self or (other.parent is not other and self.contains(other.parent))


class Model:
    def __init__(self):
        self.root = Node(stat.S_IFDIR | 0o755, 1, 1)
        self.root.parent = self.root
        self.snapshots = None
        """The directory /.snapshots, from the first snapshot on. Its children are oldest first."""

    def apply(self, uid, request):
        """Paths are absolute. Returns what a read or a listing gives."""
        return getattr(self, f"_{type(request).__name__.lower()}")(uid, request)

    def add_home(self, uid):
        self.root.children[b"%d" % uid] = Node(stat.S_IFDIR | 0o755, uid, uid, parent=self.root)

    def snapshot_names(self):
        return list(self.snapshots.children) if self.snapshots else []

    def everything(self):
        """The live tree, and each snapshot's."""
        found = {None: self.tree()}
        for name in self.snapshot_names():
            found[name] = self.tree(self.snapshots.children[name], b"/%b/%b" % (LIST, name))
        return found

    def tree(self, root=None, prefix=b""):
        def walk(node, path):
            for name, child in node.children.items():
                yield path + b"/" + name, child
                yield from walk(child, path + b"/" + name)

        named = list(walk(root or self.root, prefix))
        found = {}
        for path, node in named:
            if node.is_dir:
                links = 2 + sum(child.is_dir for child in node.children.values())
            else:
                links = sum(other is node for _, other in named)
            content = None if node.is_dir else node.data
            found[path] = (node.mode, node.uid, node.gid, links, content, dict(node.xattrs))
        return found

    def _walk(self, uid, path, *, follow):
        """For a request that changes something."""
        here, name, node = self._browse(uid, path, follow=follow)
        refuse(((node or here).is_past, EROFS))
        return here, name, node

    def _hides(self, uid, node, bits):
        """What a snapshot forbids, beyond the mode."""
        if not node.is_past or node is self.snapshots or uid in (1, node.uid):
            return False
        today = [live for live in self.root.everything() if live.identity == node.identity]
        if today and node.is_dir and bits != 1:
            above = [live for live in self.root.everything() if live.contains(today[0].parent)]
            if today[0] is not self.root and any(live.denies(uid, 1) for live in above):
                return True
        return not node.is_dir or (today[0].denies(uid, bits) if today else bits != 1)

    def _readable(self, uid, path, *, wants_dir):
        node = self._browse(uid, path, follow=True)[2]
        refuse((node is None, ENOENT))
        refuse(
            (node.is_dir != wants_dir, ENOTDIR if wants_dir else EISDIR),
            (node.denies(uid, 4) or self._hides(uid, node, 4), EACCES),
        )
        return node

    def _browse(self, uid, path, *, follow):
        """Returns (directory, name, node or None). The name is None for `/` and `..`."""
        here, names, hops = self.root, [name for name in path.split(b"/") if name], 0
        while names:
            name = names.pop(0)
            refuse((not here.is_dir, ENOTDIR))
            refuse((here.denies(uid, 1) or self._hides(uid, here, 1), EACCES))
            node = here.parent if name == b".." else here.children.get(name)
            node = self.snapshots if (here, name) == (self.root, LIST) else node
            if node and node.is_link and (names or follow):
                hops += 1
                refuse((hops > 40, ELOOP))
                names = [name for name in node.data.split(b"/") if name] + names
                here = self.root if node.data.startswith(b"/") else here
            elif not names:
                return here, None if name == b".." else name, node
            else:
                refuse((node is None, ENOENT))
                here = node
        return here, None, here

    def _find(self, uid, path, *, follow=True):
        node = self._walk(uid, path, follow=follow)[2]
        refuse((node is None, ENOENT))
        return node

    def _file(self, uid, path, bits):
        node = self._find(uid, path)
        refuse((node.is_dir, EISDIR), (node.denies(uid, bits), EACCES))
        return node

    def _add(self, uid, path, node, *, follow=False, also=()):
        directory, name, taken = self._walk(uid, path, follow=follow)
        refuse((taken, EEXIST), (directory.denies(uid, 2), EACCES), *also)
        directory.children[name] = node
        node.parent = directory if node.is_dir else None

    def _create(self, uid, request):
        mode = request.mode | (0o777 if stat.S_ISLNK(request.mode) else 0)
        self._add(uid, request.path, Node(mode, uid, uid, request.target))

    def _link(self, uid, request):
        node = self._find(uid, request.path, follow=False)
        plain = stat.S_ISREG(node.mode) and not node.mode & stat.S_ISUID
        plain = plain and node.mode & 0o2010 != 0o2010
        barred = uid not in (1, node.uid) and (not plain or node.denies(uid, 6))
        self._add(uid, request.new_path, node, also=[(node.is_dir or barred, EPERM)])

    @staticmethod
    def _removal_rules(uid, directory, node):
        stranger = uid not in (1, directory.uid, node.uid)
        guarded = (
            directory.mode & stat.S_ISVTX and stranger and (node.is_link or node.denies(uid, 2))
        )
        return [(directory.denies(uid, 2), EACCES), (guarded, EPERM)]

    def _remove(self, uid, path, *, wants_dir):
        directory, name, node = self._walk(uid, path, follow=False)
        refuse((node is None, ENOENT))
        refuse(
            *[(name is None, errno) for errno in (EBUSY, EINVAL)],
            (node.is_dir != wants_dir, ENOTDIR if wants_dir else EISDIR),
            (node.children, ENOTEMPTY),
            *self._removal_rules(uid, directory, node),
        )
        del directory.children[name]

    def _unlink(self, uid, request):
        self._remove(uid, request.path, wants_dir=False)

    def _rmdir(self, uid, request):
        self._remove(uid, request.path, wants_dir=True)

    def _rename(self, uid, request):
        here, name, node = self._walk(uid, request.path, follow=False)
        there, new_name, other = self._walk(uid, request.new_path, follow=False)
        refuse(
            (node is None or (request.exchange and other is None), ENOENT),
            (other and not request.replace, EEXIST),
            *[(None in (name, new_name), errno) for errno in (EBUSY, EINVAL)],
        )
        if node is other:
            return
        rules = [*self._moving_rules(uid, here, node, there), (there.denies(uid, 2), EACCES)]
        if request.exchange:
            rules += self._moving_rules(uid, there, other, here)
        elif other:
            rules += self._removal_rules(uid, there, other)
            rules += [(other.is_dir != node.is_dir, ENOTDIR if node.is_dir else EISDIR)]
            rules += [(other.children, ENOTEMPTY)]
        refuse(*rules)
        del here.children[name]
        there.children[new_name], node.parent = node, there if node.is_dir else None
        if request.exchange:
            here.children[name], other.parent = other, here if other.is_dir else None

    def _moving_rules(self, uid, here, node, there):
        return [
            *self._removal_rules(uid, here, node),
            (node.is_dir and node.contains(there), EINVAL),
            (node.is_dir and here is not there and node.denies(uid, 2), EACCES),
        ]

    def _list(self, uid, request):
        return sorted(self._readable(uid, request.path, wants_dir=True).children)

    def _read(self, uid, request):
        data = self._readable(uid, request.path, wants_dir=False).data
        return data[request.offset :][: request.size]

    def _takesnapshot(self, uid, request):
        refuse((uid != 1, EPERM), (request.name in self.snapshot_names(), EEXIST))
        if not self.snapshots:
            self.snapshots = Node(stat.S_IFDIR | 0o755, 1, 1, parent=self.root, is_past=True)
        frozen = self.snapshots.children[request.name] = self.root.copied(is_past=True)
        frozen.parent = self.snapshots

    def _deletesnapshot(self, uid, request):
        refuse((uid != 1, EPERM), (request.name not in self.snapshot_names(), ENOENT))
        del self.snapshots.children[request.name]

    def _rollback(self, uid, request):
        names = self.snapshot_names()
        refuse((uid != 1, EPERM), (request.name not in names, ENOENT))
        newer = names[names.index(request.name) + 1 :]
        refuse((newer and not request.force, ENOTEMPTY))
        for name in newer:
            del self.snapshots.children[name]
        self.root = self.snapshots.parent = self.snapshots.children[request.name].copied(
            is_past=False
        )

    def _write(self, uid, request):
        node = self._file(uid, request.path, 2)
        at = len(node.data) if request.offset is None else request.offset
        if request.data:
            head = node.data[:at].ljust(at, b"\0")
            node.data = head + request.data + node.data[at + len(request.data) :]

    def _replace(self, uid, request):
        if request.create_mode is not None and not self._walk(uid, request.path, follow=True)[2]:
            node = Node(stat.S_IFREG | request.create_mode, uid, uid, request.data)
            self._add(uid, request.path, node, follow=True)
        else:
            self._file(uid, request.path, 2).data = request.data

    def _insert(self, uid, request):
        node = self._file(uid, request.path, 2)
        node.data = node.data[: request.offset] + request.data + node.data[request.offset :]

    def _deleterange(self, uid, request):
        node = self._file(uid, request.path, 2)
        node.data = node.data[: request.offset] + node.data[request.offset + request.size :]

    def _setattr(self, uid, request):
        """One attribute at a time."""
        if request.size is not None:
            node = self._file(uid, request.path, 2)
            node.data = node.data[: request.size].ljust(request.size, b"\0")
            return
        node = self._find(uid, request.path)
        refuse((uid not in (1, node.uid), EPERM))
        if request.mode is not None:
            node.mode = stat.S_IFMT(node.mode) | request.mode
        else:
            refuse((uid != 1 and request.uid != node.uid, EPERM))
            node.uid = request.uid

    def _setlevel(self, uid, request):
        node = self._find(uid, request.path)
        refuse((uid not in (1, node.uid), EPERM))
        others = [0, 0o055, 0o1077] if node.is_dir else [0, 0o044, 0o066]
        node.mode = stat.S_IFMT(node.mode) | node.mode & 0o700 | others[request.level]

    def _setxattr(self, uid, request):
        node = self._find(uid, request.path)
        refuse(
            (node.denies(uid, 2), EACCES),
            (node.is_dir and node.mode & stat.S_ISVTX and uid not in (1, node.uid), EPERM),
            (request.value is None and request.name not in node.xattrs, ENODATA),
        )
        if request.value is None:
            del node.xattrs[request.name]
        else:
            node.xattrs[request.name] = request.value
