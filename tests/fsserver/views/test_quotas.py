"""inspect explains a block of the quotas' tree, and scrub checks it."""

from protocol import views
from protocol.quotas import SetQuota
from tests.fsserver.faulty import ZEROS
from tests.fsserver.views.asking import inspect_block, run_job


async def test_a_quota_block_is_explained_and_damage_to_it_is_found(aged):
    before = await run_job(aged, views.Scrub)
    await aged(SetQuota(7, 123_456))
    sound, root = await run_job(aged, views.Scrub), aged.store.quotas.root
    assert sound["total"] == before["total"] + 1 and not sound["structures"]
    view = await inspect_block(aged, root)
    assert (view["kind"], view["sound"]) == ("quota", True)
    values = {field["record"].partition(": ")[2]: field["value"] for field in view["fields"]}
    assert (values["user 7's limit on bytes"], values["user 7's use of files"]) == (123_456, 2)

    aged.device.poke(root, ZEROS)
    (found,) = (await run_job(aged, views.Scrub))["structures"]
    assert (found["kind"], found["block"]) == ("quota", root)
    view = await inspect_block(aged, root)
    assert (view["kind"], view["sound"]) == ("quota", False)
