"""Pins, extents and write_new: what clients build whole results on."""

import errno
import random

import pytest

from fsserver.operations import session
from protocol import fs
from tests.fsserver.rig import small_nodes

WRITE = fs.OpenFlag.WRITE.value


async def outcome(user, request):
    try:
        return await user(request)
    except OSError as error:
        return errno.errorcode[error.errno]


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (fs.Write(b"f", None, 3, b"x"), True),
        (fs.Write(b"f", None, 1, b"x"), False),
        (fs.Write(b"f", None, 6, b"x"), False),
        (fs.Write(b"f", None, None, b"x"), False),
        (fs.Write(b"f", None, 3, b""), False),
        (fs.Replace(b"f", None, b"0123456789"), True),
        (fs.Insert(b"f", None, 0, b"x"), True),
        (fs.Insert(b"f", None, 6, b"x"), False),
        (fs.DeleteRange(b"f", None, 0, 1), True),
        (fs.Setattr(b"f", size=5), True),
        (fs.Setattr(b"f", size=6), False),
        (fs.Setattr(b"f", size=0, mtime_ns=False), False),  # It is refused, and changes nothing.
        (fs.Setattr(b"f", mode=0o600, mtime_ns=1), False),
        (fs.Open(b"f", None, fs.OpenFlag.TRUNCATE.value), True),
        (fs.Rename(b"f", None, b"g"), False),
        (fs.Unlink(b"f"), False),
    ],
)
async def test_a_pin_breaks_exactly_when_its_bytes_change_or_move(rig, change, breaks):
    await rig.put(b"f", b"0123456789")
    handle, _ = await rig(fs.Pin(b"f", offset=2, size=4))
    await outcome(await rig.user(1), change)
    assert await outcome(rig, fs.Read(b"", handle, 2, 99)) == ("EBUSY" if breaks else b"2345")
    await rig(fs.Close(handle))
    assert not rig.service.open_files.pins


async def test_writes_through_a_pin_stop_at_a_gap_and_at_anothers_append(rig):
    await rig.put(b"f", b"ab")
    handle, _ = await rig(fs.Pin(b"f", None, WRITE, None))
    assert await rig(fs.Write(b"", handle, 2, b"c")) == 3
    assert await outcome(rig, fs.Write(b"", handle, 4, b"e")) == "ECANCELED"
    await rig(fs.Write(b"f", None, 0, b"A"))
    assert await rig(fs.Write(b"", handle, 3, b"d")) == 4
    await rig(fs.Write(b"f", None, None, b"!"))
    assert await outcome(rig, fs.Write(b"", handle, 4, b"e")) == "EBUSY"
    assert await outcome(rig, fs.Replace(b"", handle, b"")) == "EBUSY"
    assert await rig.get(b"f") == b"Abcd!"


async def test_a_directorys_pin_breaks_only_on_a_rename_within_it(rig):
    await rig.mkdir(b"d")
    handle, _ = await rig(fs.Pin(b"d"))
    await rig.put(b"a", b"")
    await rig(fs.Rename(b"a", None, b"d/a"))
    await rig(fs.Rename(b"d", None, b"e"))
    assert (await rig(fs.List(b"", handle)))[0][0][0] == b"a"
    await rig(fs.Rename(b"e/a", None, b"e/z"))
    assert await outcome(rig, fs.List(b"", handle)) == "EBUSY"


async def test_extents_hold_all_the_data_and_none_of_the_large_holes(rig):
    pages = sorted(random.Random(1).sample(range(400), 90))
    with small_nodes():
        await rig.put(b"f", b"")
        await rig(fs.Setattr(b"f", size=401 * 4096))
        for page in pages:
            await rig(fs.Write(b"f", None, page * 4096, b"x" * 4096))
    found, offset, requests = [], 0, 0
    while offset < 401 * 4096:
        extents, offset = await rig(fs.Extents(b"f", None, offset))
        found += [at // 4096 for start, stop in extents for at in range(start, stop, 4096)]
        requests += 1
    assert found == pages and requests > 10
    assert await rig(fs.Extents(b"f", None, 1 << 40)) == ([], 401 * 4096)


async def test_a_new_file_appears_with_its_contents_or_not_at_all(rig):
    await rig(fs.WriteNew(b"f", None, b"first"))
    assert await outcome(rig, fs.WriteNew(b"f", None, b"second")) == "EEXIST"
    assert await outcome(rig, fs.WriteNew(b"g", None, 99)) == "EBADF"
    assert (await rig.names(b"/"), await rig.get(b"f")) == ([b"f"], b"first")


async def test_a_server_that_is_out_of_handles_still_gives_a_newcomer_some(rig, monkeypatch):
    monkeypatch.setattr(session, "MAX_SERVER_HANDLES", 100)
    for user, expected in ((rig, 100), (await rig.user(7), session.ASSURED_HANDLES)):
        results = [await outcome(user, fs.Open(b"/")) for _ in range(expected + 1)]
        assert results.index("EMFILE") == expected
    await rig(fs.Logout())
    assert await outcome(user, fs.Open(b"/")) != "EMFILE"
