import asyncio
from unittest import mock

from platterfs_shared.process import polling


async def test_a_vigil_keeps_one_round_going_and_ends_when_its_time_is_up():
    with (
        mock.patch.object(polling, "time") as clock,
        mock.patch.object(polling.host, "yield_processor") as rounds,
    ):
        clock.monotonic.return_value = 0
        watch = polling.Poller()
        watch.extend()
        watch.extend()
        for _ in range(5):
            await asyncio.sleep(0)
        clock.monotonic.return_value = polling.AWAKE_S
        for _ in range(5):
            await asyncio.sleep(0)
        assert rounds.call_count == 5
