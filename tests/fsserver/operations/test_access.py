"""Every request against owner, other user, superuser and nobody, and the ways around a check."""

import asyncio
import errno
import stat

import pytest

from fsserver.service import passwords
from fsserver.service.procedures import PROCEDURES
from protocol import fs
from tests.fsserver.rig import DIRECTORY, User

READ, WRITE, CREATE = fs.OpenFlag.READ, fs.OpenFlag.WRITE, fs.OpenFlag.CREATE

# User 7 owns /7/public (level 1), /7/private (level 0), /7/closed (level 0) and /7/empty.
ANYONE, OWNER, SUPERUSER = {1, 7, 8}, {1, 7}, {1}
RULES = [
    (fs.Lookup(b"/7/private"), ANYONE),
    (fs.Lookup(b"/7/closed/inner"), OWNER),
    (fs.Lookup(b"/7/closed/../public"), OWNER),
    (fs.Lookup(b"/7/into-closed"), OWNER),
    (fs.List(b"/7"), ANYONE),
    (fs.List(b"/7/closed"), OWNER),
    (fs.Chdir(b"/7"), ANYONE),
    (fs.Chdir(b"/7/closed"), OWNER),
    (fs.Getcwd(), ANYONE),
    (fs.Create(b"/7/new"), OWNER),
    (fs.Create(b"/new", None, DIRECTORY), SUPERUSER),
    (fs.Create(b"/7/new", None, stat.S_IFCHR | 0o666), SUPERUSER),
    (fs.Create(b"/7/new", owner=(9, 9)), SUPERUSER),
    (fs.Link(b"/7/public", None, b"/7/new"), OWNER),
    (fs.Link(b"/7/closed/inner", None, b"/8/new"), SUPERUSER),
    (fs.Link(b"/7/public", None, b"/8/new"), SUPERUSER),
    (fs.Link(b"/7/private", None, b"/8/new"), SUPERUSER),
    (fs.Link(b"/7/into-closed", None, b"/8/new"), SUPERUSER),
    (fs.Readlink(b"/7/into-closed"), ANYONE),
    (fs.Unlink(b"/7/public"), OWNER),
    (fs.Rmdir(b"/7/empty"), OWNER),
    (fs.Rename(b"/7/public", None, b"/7/new"), OWNER),
    (fs.Rename(b"/7/public", None, b"/8/new"), SUPERUSER),
    (fs.Open(b"/7/public"), ANYONE),
    (fs.Open(b"/7/private"), OWNER),
    (fs.Open(b"/7/public", None, WRITE), OWNER),
    (fs.Open(b"/7/public", None, READ | fs.OpenFlag.TRUNCATE), OWNER),
    (fs.Open(b"/7/new", None, CREATE), OWNER),
    (fs.Open(b"/7/new", None, CREATE, owner=(1, 1)), SUPERUSER),
    (fs.Pin(b"/7/public"), ANYONE),
    (fs.Pin(b"/7/private"), OWNER),
    (fs.Pin(b"/7/closed"), OWNER),
    (fs.Pin(b"/7/public", None, WRITE), OWNER),
    (fs.Extents(b"/7/public", None, 0), ANYONE),
    (fs.Extents(b"/7/private", None, 0), OWNER),
    (fs.WriteNew(b"/7/new", None, b"x"), OWNER),
    (fs.Stage(b"/7/public"), OWNER),
    (fs.Stage(b"/7/new"), OWNER),
    (fs.Read(b"/7/public", None, 0, 9), ANYONE),
    (fs.Read(b"/7/private", None, 0, 9), OWNER),
    (fs.Write(b"/7/public", None, 0, b"x"), OWNER),
    (fs.Replace(b"/7/public", None, b"x"), OWNER),
    (fs.Replace(b"/7/new", None, b"x", 0o644), OWNER),
    (fs.Insert(b"/7/public", None, 0, b"x"), OWNER),
    (fs.DeleteRange(b"/7/public", None, 0, 1), OWNER),
    (fs.Setattr(b"/7/public", mode=0o666), OWNER),
    (fs.Setattr(b"/7/public", size=0), OWNER),
    (fs.Setattr(b"/7/public", mtime_ns=5), OWNER),
    (fs.Setattr(b"/7/public", mtime_ns=True), OWNER),
    (fs.Setattr(b"/7/public", uid=8), SUPERUSER),
    (fs.Setattr(b"/7/public", gid=8), SUPERUSER),
    (fs.SetLevel(b"/7/public", None, 2), OWNER),
    (fs.Getxattr(b"/7/private", None, b"user.k"), OWNER),
    (fs.Listxattr(b"/7/public"), ANYONE),
    (fs.Setxattr(b"/7/public", None, b"user.k", b"v"), OWNER),
    (fs.Setxattr(b"/7/public", None, b"trusted.k", b"v"), SUPERUSER),
    (fs.Passwd(b"", 7), OWNER),
    (fs.Statfs(), ANYONE),
    (fs.Stats(), ANYONE),
    (fs.DropCaches(), ANYONE),
    (fs.Format(force=True), SUPERUSER),
    (fs.Grow(256 << 20), SUPERUSER),
    (fs.GetGeometry(), SUPERUSER),
    (fs.ReadSector(0, 0), SUPERUSER),
]


@pytest.fixture
async def seven(rig):
    seven = await rig.user(7)
    await rig.user(8)
    await seven.put(b"public", b"public")
    await seven.put(b"private", b"private", 0o600)
    await seven(fs.Setxattr(b"private", None, b"user.k", b"v"))
    await seven.mkdir(b"empty")
    await seven(fs.Create(b"closed", None, stat.S_IFDIR | 0o700))
    await seven.put(b"closed/inner", b"inner", 0o666)
    await seven(fs.Create(b"into-closed", None, stat.S_IFLNK, None, b"closed/inner"))
    return seven


@pytest.fixture(autouse=True)
def _quick_penalties(monkeypatch):
    monkeypatch.setattr(passwords, "FIRST_PENALTY_S", 0.001)


async def refusal(user, request):
    with pytest.raises(OSError) as caught:
        await user(request)
    return caught.value.errno


def test_the_rules_cover_every_request():
    needs_no_right = {fs.Hello, fs.Resume, fs.Login, fs.Logout, fs.Whoami, fs.Sync, fs.Close}
    declared = {kind for kind in fs.CATALOG.requests.values() if kind.__module__ == fs.__name__}
    assert {type(request) for request, _ in RULES} == declared - needs_no_right
    assert fs.Format in PROCEDURES


@pytest.mark.parametrize("rule", range(len(RULES)), ids=[type(r).__name__ for r, _ in RULES])
async def test_a_request_is_allowed_to_exactly_those_it_should_be(rig, seven, rule):
    request, allowed = RULES[rule]
    before = await rig.tree()
    nobody = await rig.user(7)
    await nobody(fs.Logout())
    for user in [nobody, *[await rig.user(uid) for uid in ANYONE - allowed]]:
        assert await refusal(user, request) in (errno.EACCES, errno.EPERM)
    assert await rig.tree() == before
    await (await rig.user(max(allowed)))(request)
    if len(allowed) > 1:
        try:
            await rig(request)
        except OSError as error:  # The first one has taken or removed the name.
            assert error.errno in (errno.EEXIST, errno.ENOENT)


async def test_a_node_works_only_for_the_login_that_was_given_it(rig, seven):
    node = (await seven(fs.Lookup(b"closed/inner"))).node
    assert await seven(fs.Read(b"", node, 0, 9)) == b"inner"
    eight = await rig.user(8)
    own = (await eight(fs.Lookup(b"/8"))).node
    for forged in (node, node[:12] + own[12:], node[:12], b""):
        assert await refusal(eight, fs.Read(b"", forged, 0, 9)) == errno.ESTALE
    await seven(fs.Login(8))
    assert await refusal(seven, fs.Read(b"", node, 0, 9)) == errno.ESTALE


async def test_a_node_gives_no_more_than_the_mode_does(rig, seven):
    eight = await rig.user(8)
    private, closed = [(await eight(fs.Lookup(b"/7/" + n))).node for n in (b"private", b"closed")]
    assert await refusal(eight, fs.Read(b"", private, 0, 9)) == errno.EACCES
    assert await refusal(eight, fs.Lookup(b"inner", closed)) == errno.EACCES
    assert await refusal(eight, fs.Link(b"", private, b"mine")) == errno.EPERM


async def test_anothers_file_can_be_linked_only_by_one_who_may_read_and_write_it(rig, seven):
    eight = await rig.user(8)
    for mode in (0o644, 0o622, 0o4666, 0o2676):
        await seven(fs.Setattr(b"public", mode=mode))
        assert await refusal(eight, fs.Link(b"/7/public", None, b"mine")) == errno.EPERM
    await seven(fs.Setattr(b"public", mode=0o666))
    assert (await eight(fs.Link(b"/7/public", None, b"mine"))).links == 2


async def test_a_handle_grants_only_what_was_opened_and_only_to_its_login(rig, seven):
    eight = await rig.user(8)
    handle, _ = await eight(fs.Open(b"/7/public"))
    for request in (
        fs.Write(b"", handle, 0, b"x"),
        fs.Replace(b"", handle, b"x"),
        fs.Setattr(b"", handle, size=0),
        fs.Stage(b"", handle),
        fs.Pin(b"", handle, WRITE),
        fs.Pin(b"", handle, READ | WRITE),
    ):
        assert await refusal(eight, request) == errno.EBADF
    await eight.put(b"mine", b"")
    assert await refusal(eight, fs.Replace(b"mine", None, handle)) == errno.EINVAL
    bare, _ = await eight(fs.Open(b"/7/private", None, 0))
    assert await refusal(eight, fs.Read(b"", bare, 0, 9)) == errno.EBADF
    assert await refusal(seven, fs.Read(b"", handle, 0, 9)) == errno.EBADF
    await eight(fs.Login(9))
    assert await refusal(eight, fs.Read(b"", handle, 0, 9)) == errno.EBADF


async def test_a_listing_shows_no_nodes_of_a_directory_that_cannot_be_entered(rig, seven):
    await seven(fs.Setattr(b"closed", mode=0o744))
    ((entry,), _) = await (await rig.user(8))(fs.List(b"/7/closed", stat=True))
    assert entry[0] == b"inner" and entry[3] is None


async def test_deleting_anothers_file_takes_level_2_on_both_it_and_its_directory(rig, seven):
    eight = await rig.user(8)
    await seven(fs.SetLevel(b"public", None, 2))
    assert await refusal(eight, fs.Unlink(b"/7/public")) == errno.EACCES
    await seven(fs.SetLevel(b"/7", None, 2))
    assert await refusal(eight, fs.Unlink(b"/7/private")) == errno.EPERM
    assert await refusal(eight, fs.Unlink(b"/7/into-closed")) == errno.EPERM
    await eight.put(b"mine", b"")
    assert await refusal(eight, fs.Rename(b"mine", None, b"/7/private")) == errno.EPERM
    await eight(fs.Unlink(b"/7/public"))


async def test_a_program_loses_its_privileges_when_another_user_changes_it(rig, seven):
    await seven(fs.Setattr(b"public", mode=0o6777))
    await (await rig.user(8))(fs.Write(b"/7/public", None, 0, b"x"))
    assert stat.S_IMODE((await seven(fs.Lookup(b"public"))).mode) == 0o777


@pytest.mark.parametrize("size", [100, 3000, 9000])
async def test_freed_bytes_never_show_again(rig, size):
    await rig.put(b"neighbour", b"n")
    for name in (b"removed", b"shrunk"):
        await rig.put(name, b"S" * size)
    await rig(fs.DropCaches())
    await rig(fs.Unlink(b"removed"))
    await rig(fs.Setattr(b"shrunk", size=size // 2))
    await rig(fs.DropCaches())
    await rig.put(b"new", b"n")
    for name, kept in ((b"new", b"n"), (b"shrunk", b"S" * (size // 2))):
        await rig(fs.Write(name, None, size, b"!"))
        assert await rig.get(name) == kept.ljust(size, b"\0") + b"!"


async def test_a_first_login_makes_a_home_but_never_takes_one(rig):
    seven = await rig.user(7)
    assert await seven(fs.Getcwd()) == b"/7"
    home = await seven(fs.Lookup(b"."))
    assert (home.uid, home.gid, home.mode) == (7, 7, DIRECTORY)
    await rig.mkdir(b"/8")
    await rig(fs.Create(b"/9", None, stat.S_IFLNK, (9, 9), b"/7"))
    for uid in (8, 9):
        with pytest.raises(FileExistsError, match=f"/{uid} cannot be the home"):
            await seven(fs.Login(uid))
    for uid in (0, 1 << 31):
        assert await refusal(seven, fs.Login(uid)) == errno.EINVAL
    assert await seven(fs.Whoami()) == 7


async def test_a_password_is_needed_by_everyone_and_stored_only_as_a_hash(rig, seven):
    await seven(fs.Passwd(b"open sesame"))
    assert await refusal(rig, fs.Login(7)) == errno.ENOKEY
    assert await refusal(rig, fs.Login(7, b"open barley")) == errno.EACCES
    await rig.user(7, b"open sesame")
    await rig(fs.DropCaches())
    disk = b"".join(rig.device.blocks.values())
    assert b"$argon2id$" in disk and b"open sesame" not in disk
    assert not any(b"argon2" in (node[4] or b"") for node in (await rig.tree()).values())
    await rig(fs.Passwd(b"", 7))
    await rig.user(7)


async def test_a_stranger_starts_logged_out_and_gets_only_accounts_with_a_password(rig, seven):
    stranger = User(rig.service, trusted=False)
    assert (await stranger(fs.Hello()))["uid"] is None
    for uid in (1, 7, 99):
        assert await refusal(stranger, fs.Login(uid, b"guess")) == errno.EACCES
    await seven(fs.Passwd(b"secret"))
    await stranger(fs.Login(7, b"secret"))
    assert await stranger.get(b"private") == b"private"
    await rig(fs.Format(force=True))
    assert await stranger(fs.Whoami()) is None


async def test_once_the_superuser_has_a_password_nobody_starts_as_it(rig):
    await rig(fs.Passwd(b"root"))
    assert (await User(rig.service)(fs.Hello()))["uid"] is None


async def test_wrong_guesses_cost_more_and_more_across_connections(rig, seven, monkeypatch):
    await seven(fs.Passwd(b"secret"))
    waits = []
    monkeypatch.setattr(passwords, "penalty_s", lambda guesses: waits.append(guesses) or 0)
    for _ in range(3):
        await refusal(User(rig.service, trusted=False), fs.Login(7, b"guess"))
    assert waits == [1, 2, 3]
    monkeypatch.undo()
    assert [passwords.penalty_s(n) for n in (1, 2, 3, 5, 10**6)] == [0.25, 0.5, 1, 4, 4]


async def test_replacing_a_file_never_hands_over_what_it_held(rig, seven):
    await seven(fs.Setattr(b"private", mode=0o622))
    eight = await rig.user(8)
    staged = await eight(fs.Stage(b"/7/private"))
    node = (await eight(fs.Lookup(b"", staged))).node
    second, _ = await eight(fs.Open(b"", staged))
    assert await refusal(eight, fs.Replace(b"/7/private", None, staged)) == errno.EBUSY
    await eight(fs.Close(second))
    await eight(fs.Replace(b"/7/private", None, staged))
    assert await refusal(eight, fs.Read(b"", node, 0, 9)) == errno.ESTALE


async def test_queued_guesses_do_not_hold_up_a_format(rig, seven, monkeypatch):
    monkeypatch.setattr(passwords, "penalty_s", lambda _: 3600)
    await seven(fs.Passwd(b"secret"))
    refusals = []

    async def guess():
        refusals.append(await refusal(User(rig.service, trusted=False), fs.Login(7, b"guess")))

    for _ in range(3):
        rig.service.spawn(guess())
    await asyncio.sleep(0.01)
    await rig(fs.Format(force=True))
    assert refusals == [errno.EACCES, errno.EAGAIN, errno.EAGAIN]
