"""The file system with no sockets: the real service on a test device."""

import stat
from contextlib import contextmanager
from itertools import pairwise
from unittest import mock

from fsserver.offline import fsck
from fsserver.operations.table import OPERATIONS
from fsserver.service.peer import Peer
from fsserver.service.procedures import PROCEDURES
from fsserver.service.state import Service
from fsserver.storage.disk import Disk
from fsserver.storage.store import Settings
from protocol import fs
from protocol.snapshots import ListSnapshots
from tests.fsserver.faulty import FaultyDevice

TINY, SMALL, TWO_ZONES, MEDIUM = (64, 8), (64, 32), (330, 64), (2048, 128)
DIRECTORY = stat.S_IFDIR | 0o755


class User:
    """Call it with a request."""

    def __init__(self, service, *, trusted=True):
        self.service = service
        self.peer = Peer(service.open_files, 0 if trusted else 4242, trusted=trusted)
        service.peers.add(self.peer)

    async def __call__(self, request):
        if type(request) in OPERATIONS:
            return await self.service.volume.execute(self.peer, request)
        return await PROCEDURES[type(request)](self.service, self.peer, request)

    async def put(self, path, data, mode=0o644):
        await self(fs.Replace(path, None, data, mode))

    async def get(self, path):
        return await self(fs.Read(path, None, 0, 1 << 40))

    async def mkdir(self, path):
        return await self(fs.Create(path, None, DIRECTORY))

    async def names(self, path):
        names, more = [], True
        while more:
            page, more = await self(fs.List(path, None, names[-1] if names else b""))
            names += [entry[0] for entry in page]
        return names

    async def everything(self):
        """What the model's `everything` gives."""
        found = {None: await self.tree()}
        for name, *_ in await self(ListSnapshots()):
            found[name] = await self.tree(b"/.snapshots/" + name)
        return found

    async def tree(self, path=b""):
        """What the model's `tree` gives: every name below a directory, and all that it holds."""
        found = {}
        for name in await self.names(path or b"/"):
            child = path + b"/" + name
            info = await self(fs.Lookup(child, None, False))
            attributes = {}
            if stat.S_ISLNK(info.mode):
                content = await self(fs.Readlink(child))
            else:
                for key in await self(fs.Listxattr(child)):
                    attributes[key] = await self(fs.Getxattr(child, None, key))
                content = await self.get(child) if stat.S_ISREG(info.mode) else None
            found[child] = (info.mode, info.uid, info.gid, info.links, content, attributes)
            if stat.S_ISDIR(info.mode):
                found |= await self.tree(child)
        return found


class Rig(User):
    """A mounted volume, and its superuser."""

    @classmethod
    async def start(cls, disk=SMALL, **settings):
        device = disk if isinstance(disk, FaultyDevice) else FaultyDevice(disk)
        rig = cls(await Service.attach(device, Settings(**settings)))
        rig.device = device
        await rig(fs.Hello())
        return rig

    @property
    def store(self):
        return self.service.volume.store

    async def user(self, uid, password=None, **options):
        user = User(self.service, **options)
        await user(fs.Hello())
        await user(fs.Login(uid, password))
        return user

    async def run(self, operation):
        """A function of a transaction, once all that is being freed has been."""
        await self.store.freeing.wait()
        return await self.store.run(operation)

    async def figure(self, name):
        return (await self(fs.Stats()))[name]

    async def cold(self):
        await self(fs.DropCaches())
        await self(fs.Stats(reset=True))
        self.device.reads.clear()

    def kill(self):
        if self.service.has_volume:
            self.store.committer.stop("killed")

    async def finish(self):
        """Stop, and insist on a clean volume."""
        await self.service.close()
        assert await problems(self.device) == []


async def check(device):
    return await fsck.check(Disk(device), device.read_now, read_data=True)


async def problems(device):
    return (await check(device)).problems


@contextmanager
def small_nodes():
    """Trees grow tall on a few entries. The format allows nodes that are far from full."""
    with (
        mock.patch("fsserver.structures.filemap.NODE_ROOM", 80),
        mock.patch("fsserver.structures.filemap.MAX_RUN_BLOCKS", 3),
        mock.patch("fsserver.structures.blocks.MAX_RUN_BLOCKS", 3),
        mock.patch("fsserver.structures.btree.NODE_ROOM", 700),
    ):
        yield


def count_pieces(inspected):
    """How many stretches of consecutive blocks the data is in, by a reply to `inspect_file`."""
    data = [it for it in inspected["pieces"] if it["kind"] == "data"]
    runs = [(it["block"], -(-it["length"] // 4096)) for it in data]
    return 1 + sum(first + count != second for (first, count), (second, _) in pairwise(runs))
