"""One damaged image meets a server, a repair, and a server again."""

import asyncio
import errno
import stat
import traceback
from collections import Counter
from contextlib import suppress

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from fsserver.offline import fsck
from fsserver.storage.disk import Disk
from protocol import fs
from tests.fsserver.damage import limits, oracle
from tests.fsserver.damage.history import NOTE, USERS
from tests.fsserver.damage.oracle import Finding, Seen
from tests.fsserver.rig import Rig, check

_PIECE = 8192
_PATIENCE_S = 60
_NEW_FILES = {b"/new-small": b"small" * 40, b"/new-large": b"large" * 3000}


class Trial:
    def __init__(self, harm, chance):
        self.harm, self._chance = harm, chance
        self.findings = []
        """(the stage, a finding, the limit that excuses it or None)"""
        self.outcomes = Counter()
        self._overwritten = set()
        self.report = None
        self.tracebacks = []

    async def run(self):
        """Half of the repairs get the image as a server left it, with new files on it."""
        device, goes_on = self.harm.device(), self._chance.random() < 0.5
        await self._stage("before", self._serve_damaged(device, destructive=not goes_on))
        if not goes_on:
            device, self._overwritten = self.harm.device(), set()
        await self._stage("after", self._repair_and_serve(device))
        return self

    async def _stage(self, name, work):
        self._stage_name = name
        try:
            async with asyncio.timeout(_PATIENCE_S):
                await work
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            self._fail("unclean failure", f"{error!r} in {place.name}, line {place.lineno}")
            self.tracebacks.append(traceback.format_exc())

    def _fail(self, clause, detail):
        self._add([Finding(clause, detail)])

    def _add(self, findings):
        is_repaired = self._stage_name == "after"
        logs = self.report and self.report.plan and self.report.plan.logs
        for finding in findings:
            limit = limits.excuse(
                self.harm, finding, self._overwritten, is_repaired=is_repaired, logs=logs
            )
            self.findings.append((self._stage_name, finding, limit))

    async def _start(self, device):
        rig = await Rig.start(device)
        if not rig.service.has_volume:
            await rig(fs.List(b"/"))  # This raises what a client would be told.
        return rig

    async def _serve_damaged(self, device, *, destructive):
        try:
            rig = await self._start(device)
        except OSError as error:
            self.outcomes["the server refused"] += 1
            if "platterfs-fsck" not in error.strerror:
                self._fail("no advice", error.strerror)
            return
        self.outcomes["the server started"] += 1
        rig.peer.uid = fs.SUPERUSER  # With the passwords damaged no login works; reads still may.
        seen = await self._look(rig)
        self._add(oracle.wrong_bytes(self.harm, seen))
        self._add(oracle.disturbed(self.harm, seen))
        await self._pry(rig, seen)

        written = await self._write_new_files(rig)
        self.outcomes["writes before repair " + ("worked" if written else "were refused")] += 1
        files = [one for one in seen.values() if not stat.S_ISDIR(one.mode)]
        victims = self._chance.sample(files, min(len(files), 6)) if destructive else []
        for path in (one.path for one in victims):
            await self._try(rig, fs.Rename(path, None, path + b"-moved"))
            await self._try(rig, fs.Insert(path + b"-moved", None, 100, b"inserted"))
            await self._try(rig, fs.Unlink(path + b"-moved"))
        with suppress(OSError):
            await rig(fs.DropCaches())
        self._note_overwritten(device)
        if destructive:
            changed, seen = {one.generation for one in victims}, await self._look(rig)
            others = {path: one for path, one in seen.items() if one.generation not in changed}
            self._add(oracle.wrong_bytes(self.harm, others))
        await self._look_back(rig)
        for path, data in written.items():
            if await self._try(rig, fs.Read(path, None, 0, 1 << 20)) not in (data, None):
                self._fail("unwritable", f"{path} reads back wrong")
        with suppress(OSError):
            await rig.service.close()

    def _note_overwritten(self, device):
        """The blocks of files that the server has changed."""
        logged = self.harm.image.logged_by(self.harm.whole_commits)
        state = self.harm.states[0]
        for file in (state.files | state.accounts).values():
            for number in file.own:
                if device.blocks.get(number) != (logged.get(number) or self.harm.block(number)):
                    self._overwritten.add(number)

    async def _repair_and_serve(self, device):
        try:
            self.report = await check(device)
            self.outcomes["fsck found " + ("problems" if self.report.problems else "nothing")] += 1
            self.outcomes["fsck named losses"] += bool(self.report.losses)
            if self.report.problems:
                await fsck.repair(Disk(device), self.report)
                if left := (await check(device)).problems:
                    self._fail("unrepaired", "; ".join(left[:3]))
            rig = await self._start(device)
        except OSError as error:
            self._fail("unrepaired", error.strerror)
            return
        if rig.peer.uid != fs.SUPERUSER:
            self._fail("unrepaired", "the superuser cannot log in")
            return

        written = await self._write_new_files(rig)
        seen = await self._look(rig)
        self.outcomes["files were rescued"] += any(p.startswith(b"/lost+found") for p in seen)
        for clause in (oracle.wrong_bytes, oracle.missing, oracle.disturbed):
            self._add(clause(self.harm, seen))
        await self._pry(rig, seen)
        await self._look_back(rig)
        if written != _NEW_FILES and (await rig(fs.Statfs())).available_blocks < 16:
            self.outcomes["full after repair"] += 1
            await self._make_room(rig)
            for one in seen.values():
                if len(one.content or b"") > 4096:
                    await rig(fs.Unlink(one.path))
            written = await self._write_new_files(rig)
        await rig(fs.DropCaches())
        if {path: await rig.get(path) for path in written} != _NEW_FILES:
            self._fail("unwritable", f"only {list(written)} could be written")
        await self._finish_with(rig)
        await rig.service.close()

    # A volume with snapshots has more to judge, at these three points.

    async def _look_back(self, rig):
        pass

    async def _make_room(self, rig):
        pass

    async def _finish_with(self, rig):
        pass

    async def _write_new_files(self, rig):
        written = {}
        for path, data in _NEW_FILES.items():
            if await self._try(rig, fs.Replace(path, None, data, 0o644), False) is None:
                written[path] = data
        return written

    async def _try(self, user, request, otherwise=None):
        """Before a repair anything may be refused. After it, only for want of space."""
        try:
            return await user(request)
        except OSError as error:
            if not error.errno or not error.strerror:
                self._fail("unclean failure", repr(error))
            elif self._stage_name == "after" and error.errno not in (errno.ENOSPC, errno.ENODATA):
                self._fail("unrepaired", error.strerror)
            self.outcomes["requests that met damage"] += error.errno == errno.EIO
            return otherwise

    async def _look(self, rig):
        """All that the superuser can reach and read, by path."""
        root = self.harm.image.reader.root
        seen, folders = {}, [(b"", ((b"", root, 0),))]
        for folder, route in folders:
            for name, info in await self._list(rig, folder):
                path, step = folder + b"/" + name, (name, info.inode, info.generation)
                one = seen[path] = Seen(path, (*route, step), info.mode, info.uid)
                if not stat.S_ISDIR(info.mode):
                    await self._read(rig, one, info.size)
                elif all(info.inode != inode for _, inode, _ in route):
                    folders.append((path, one.route))
        return seen

    async def _list(self, rig, folder):
        """If the listing fails, each name that the directory should have is still tried."""
        if page := await self._try(rig, fs.List(folder or b"/", stat=True)):
            found = {name: info for name, _, _, info in page[0]}
        else:
            known = (path.rpartition(b"/") for path in self.harm.states[-1].files if path)
            found = {name: None for parent, _, name in known if parent == folder}
        for name, info in found.items():
            found[name] = info or await self._try(rig, fs.Lookup(folder + b"/" + name, None, False))
        return [(name, info) for name, info in found.items() if info]

    async def _read(self, rig, one, size):
        if stat.S_ISLNK(one.mode):
            one.content = await self._try(rig, fs.Readlink(one.path))
        elif stat.S_ISREG(one.mode):
            one.content = await self._try(rig, fs.Read(one.path, None, 0, 1 << 21))
            for at in range(0, min(size, 1 << 17), _PIECE) if one.content is None else ():
                if piece := await self._try(rig, fs.Read(one.path, None, at, _PIECE)):
                    one.pieces[at] = piece
            life = self.harm.image.history.lives.get(one.generation)
            if not life or life.notes:
                one.note = await self._try(rig, fs.Getxattr(one.path, None, NOTE))

    async def _pry(self, rig, seen):
        """One user logs in, and tries for everything that is private to the other."""
        uid = self._chance.choice(USERS)
        if not (user := await self._log_in(rig, uid)):
            self.outcomes[f"logins refused {self._stage_name} repair"] += 1
            return
        for one in oracle.secrets_from(self.harm, seen, uid):
            if stat.S_ISDIR(one.mode):
                request = fs.List(one.path, limit=1)
            elif stat.S_ISLNK(one.mode):
                request = fs.Readlink(one.path)
            else:
                request = fs.Read(one.path, None, min(one.pieces, default=0), 1)
            self.outcomes["tries at private files"] += 1
            with suppress(OSError):
                await user(request)
                self._add([oracle.exposed(one, uid)])

    async def _log_in(self, rig, uid):
        """As another system user, who needs the password. If that is lost, as the server's own."""
        path, states = b"passwords/%d" % uid, self.harm.states
        records = [state.accounts[path] for state in states if path in state.accounts]
        user = None
        for password in [None, *self.harm.image.history.passwords[uid]]:
            with suppress(OSError):
                user = await rig.user(uid, password, trusted=False)
                if not any(_opens(password, record.content) for record in records):
                    folder, record = states[-1].accounts[b"passwords"], records[-1]
                    route = ((b"", folder.number, 0), (b"%d" % uid, record.number, None))
                    self._add([Finding("intruded", f"user {uid}", route)])
        homes = [state.files[b"/%d" % uid] for state in states if path in state.accounts]
        needed = frozenset().union(*(file.way for file in records + homes))
        if not user and len(records) == len(states) and self.harm.blocks.isdisjoint(needed):
            self._add([Finding("disturbed", f"user {uid} cannot log in", blocks=needed)])
        with suppress(OSError):
            user = user or await rig.user(uid)
        return user


def _opens(password, hashed):
    with suppress(VerificationError):
        return password is not None and PasswordHasher().verify(hashed, password)
    return False
