"""The model with quotas, and the judge of a server's answers about them. It uses no server code.

The model knows limits and files exactly. It does not know which parts of a file are holes, so for
contents it takes `used_bytes` from a Stat, and applies the table of docs/quotas.md to that.
"""

import copy
import errno
import stat
from collections import Counter
from errno import EINVAL, EPERM

from protocol import fs
from protocol.quotas import GetQuota, ListQuotas, SetQuota
from protocol.snapshots import Rollback
from tests.fsserver.model import Model, refuse
from tests.fsserver.workload import apply_to_both

BYTES, FILES = 0, 1
CHOICES = (
    [0, 5000, 20_000, 60_000, 150_000, None, "default", "default", "keep"],
    [0, 3, 6, 12, None, "default", "default", "keep"],
)


class QuotaModel(Model):
    def __init__(self):
        super().__init__()
        self.limits = {}
        """By user or "default", and BYTES or FILES. None is a user's own lack of a limit."""

    def limit(self, uid, what):
        default = self.limits.get(("default", what))
        return None if uid == 1 else self.limits.get((uid, what), default)

    def files(self):
        return Counter(node.uid for node in set(self.root.everything()))

    def _setquota(self, uid, request):
        has_number = any(isinstance(limit, int) for limit in request[1:])
        refuse((uid != 1, EPERM), (request.uid == 1 and has_number, EINVAL))
        for what, limit in enumerate(request[1:]):
            if isinstance(limit, int) or (limit is None and request.uid not in (1, "default")):
                self.limits[request.uid, what] = limit
            elif limit is None or (limit == "default" != request.uid):
                self.limits.pop((request.uid, what), None)


def some_quota_request(random):
    return SetQuota(random.choice([7, 7, 8, 8, "default", 1, 9]), *map(random.choice, CHOICES))


def space_for(size):
    unit = 128 if size <= 3968 else 4096
    return -(-size // unit) * unit


async def recount(root):
    """By user, the bytes and files that a walk of the tree finds."""
    use, seen, paths = {}, set(), [b"/"]
    while paths:
        path = paths.pop()
        info = await root(fs.Lookup(path, None, False))
        if info.inode in seen:
            continue
        seen.add(info.inode)
        if stat.S_ISDIR(info.mode):
            paths += [path.rstrip(b"/") + b"/" + name for name in await root.names(path)]
            cost = 256 + 4096
        else:
            cost = 256 * info.links + max(info.used_bytes, space_for(min(info.size, 3968)))
        if not stat.S_ISLNK(info.mode):
            keys = await root(fs.Listxattr(path))
            sizes = [5 + len(key + await root(fs.Getxattr(path, None, key))) for key in keys]
            cost += space_for(sum(sizes))
        size, files = use.get(info.uid, (0, 0))
        use[info.uid] = size + cost, files + 1
    return use


async def reported_use(root):
    listed = await root(ListQuotas())
    return {one.uid: (one.used_bytes, one.files) for one in listed if one.files or one.used_bytes}


async def reported_limits(root, uids=("default", 1, 7, 8, 9)):
    return [(one.max_bytes, one.max_files) for one in [await root(GetQuota(uid)) for uid in uids]]


def expected_limits(model, uids=("default", 1, 7, 8, 9)):
    return [(model.limit(uid, BYTES), model.limit(uid, FILES)) for uid in uids]


async def check_quotas(root, model):
    use = await reported_use(root)
    assert use == await recount(root)
    assert {uid: files for uid, (_, files) in use.items()} == model.files()
    assert await reported_limits(root) == expected_limits(model)


def only_shrinks(model, request):
    if isinstance(request, fs.Setattr) and request.size is not None:
        found = model.tree().get(request.path)
        return bool(found) and request.size <= len(found[4] or b"")
    if isinstance(request, fs.Setxattr):
        return request.value is None
    return isinstance(request, fs.Unlink | fs.Rmdir | fs.Rename | fs.DeleteRange | fs.Setattr)


class _OverQuota(Exception):
    pass


class _Watched:
    """A user whose EDQUOT passes `apply_to_both` by."""

    def __init__(self, user):
        self.user, self.peer = user, user.peer

    async def __call__(self, request):
        try:
            return await self.user(request)
        except OSError as error:
            if error.errno == errno.EDQUOT:
                raise _OverQuota from None
            raise


async def apply_with_quotas(root, user, model, request):
    """Like `apply_to_both`. No use rises past a limit, and nothing is refused far from one."""
    before, shrinks = await reported_use(root), only_shrinks(model, request)
    try:
        refusal = await apply_to_both(_Watched(user), model, request)
    except _OverQuota:
        assert not shrinks, f"{str(request)[:300]} shrinks, and was refused"
        assert await reported_use(root) == before
        _check_was_near_a_limit(model, user.peer.uid, request, before)
        return errno.EDQUOT
    gives_away = isinstance(request, fs.Setattr) and request.uid is not None
    if not (gives_away or isinstance(request, Rollback)):
        for uid, use in (await reported_use(root)).items():
            for what, limit in enumerate(expected_limits(model, [uid])[0]):
                if use[what] > before.get(uid, (0, 0))[what]:
                    assert not shrinks, f"{str(request)[:300]} shrinks, and cost more"
                    assert limit is None or use[what] <= limit, f"{str(request)[:300]} passed it"
    return refusal


def _check_was_near_a_limit(model, uid, request, use):
    trial = copy.deepcopy(model)
    trial.apply(uid, request)
    payload = getattr(request, "data", None) or getattr(request, "value", None) or b""
    most_bytes = len(payload) + 3 * 4096 + 256
    for owner, files in trial.files().items():
        max_bytes, max_files = expected_limits(model, [owner])[0]
        if max_files is not None and files > max(max_files, model.files()[owner]):
            return
        if max_bytes is not None and use.get(owner, (0, 0))[BYTES] + most_bytes > max_bytes:
            return
    raise AssertionError(f"{str(request)[:300]} was refused, far from any limit")
