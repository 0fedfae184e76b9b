import errno

import pytest

from protocol import fs, views
from protocol.framing import frame
from tests.fsserver.views.asking import run_job

OWNER, SUPERUSER = {"superuser", "owner"}, {"superuser"}
RULES = [
    (views.InspectFile(b"/7/a"), OWNER),
    (views.InspectFile(b"/7"), OWNER),
    (views.InspectFile(b"/7/link"), OWNER),
    (views.InspectFile(b"/7/link/"), SUPERUSER),
    (views.InspectFile(b"/private/given"), SUPERUSER),
    (views.Map(b"/7/a"), OWNER),
    (views.Map(b"/"), SUPERUSER),
    (views.Map(), SUPERUSER),
    (views.InspectSector(0, 0), SUPERUSER),
    (views.Activity(), SUPERUSER),
    (views.ExplainBegin(), SUPERUSER),
    (views.ExplainEnd(), SUPERUSER),
    (views.Watch(), SUPERUSER),
    (views.WatchBlocks(0, 1, 1), SUPERUSER),
    (views.Survey(), SUPERUSER),
    (views.PeekList(b"/7"), {*OWNER, "other"}),
    (views.PeekList(b"/private"), SUPERUSER),
    (views.PeekFile(b"/7/a"), OWNER),
    (views.PeekFile(b"/private/given"), SUPERUSER),
    (views.Defrag(True), SUPERUSER),
    (views.Scrub(True), SUPERUSER),
    (views.CrashBegin(), SUPERUSER),
    (views.CrashSend(frame((1, "whoami", ()))), SUPERUSER),
    (views.CrashJudge(), SUPERUSER),
    (views.CrashEnd(), SUPERUSER),
]


def test_the_rules_cover_every_request():
    declared = {kind for kind in fs.CATALOG.requests.values() if kind.__module__ == views.__name__}
    assert {type(request) for request, _ in RULES} == declared


async def test_a_request_is_allowed_to_exactly_those_it_should_be(rig):
    users = {"superuser": rig, "owner": await rig.user(7), "other": await rig.user(8)}
    users["logged out"] = await rig.user(9)
    await users["logged out"](fs.Logout())
    await users["owner"].put(b"a", b"mine", 0o666)
    await users["owner"](fs.Create(b"link", None, 0o120777, None, b"/"))
    await rig(fs.Create(b"/private", None, 0o40700))
    await rig(fs.Create(b"/private/given", None, 0o100644, (7, 7)))
    for request, allowed in RULES:
        for who, user in users.items():
            if who in allowed:
                await user(request)
            else:
                with pytest.raises(PermissionError):
                    await user(request)


async def test_what_an_owner_sees_does_not_depend_on_anyone_elses_files(rig):
    seven, eight = await rig.user(7), await rig.user(8)
    await seven.put(b"small", b"mine")
    await seven.put(b"large", bytes(100_000))
    requests = [
        kind(name) for kind in (views.InspectFile, views.Map) for name in (b"small", b"large")
    ]
    before = [await seven(request) for request in requests]
    for number in range(40):
        await eight.put(b"secret%d" % number, b"s" * 100 * number**2)
    await eight(fs.Passwd(b"hunter2"))
    assert [await seven(request) for request in requests] == before
    assert rig.store.superblock.volume_id.hex() not in repr(before)


async def test_a_job_or_recording_is_not_inherited_by_the_next_login(rig, monkeypatch):
    monkeypatch.setattr("fsserver.service.views.JOB_TURN_S", 0)
    assert (await rig(views.Scrub(True)))["result"] is None
    await rig(views.ExplainBegin())
    await rig(fs.Login(7))
    for request in (views.Scrub(False), views.ExplainEnd()):
        with pytest.raises(PermissionError):
            await rig(request)
    assert rig.store.observers == []


async def test_a_job_goes_in_turns_and_cannot_outlive_its_volume(rig, monkeypatch):
    monkeypatch.setattr("fsserver.service.views.JOB_TURN_S", 0)
    with pytest.raises(OSError, match="no such job"):
        await rig(views.Defrag(False))
    await rig.put(b"a", bytes(100_000))
    assert (await run_job(rig, views.Scrub))["files"] == []
    assert (await rig(views.Defrag(True)))["result"] is None
    await rig(fs.Format(force=True))
    with pytest.raises(OSError) as refusal:
        await rig(views.Defrag(False))
    assert refusal.value.errno == errno.ESTALE
