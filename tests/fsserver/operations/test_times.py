import errno
import time

import pytest

from protocol import fs
from tests.fsserver.rig import Rig


async def test_a_time_of_true_is_now_and_not_the_number_one():
    rig = await Rig.start()
    await rig.put(b"f", b"")
    before = time.time_ns()
    now = await rig(fs.Setattr(b"f", atime_ns=True, mtime_ns=True))
    assert before <= now.atime_ns == now.mtime_ns <= time.time_ns()
    numbers = await rig(fs.Setattr(b"f", atime_ns=0, mtime_ns=1))
    assert (numbers.atime_ns, numbers.mtime_ns) == (0, 1)
    with pytest.raises(OSError, match="true for now") as refusal:
        await rig(fs.Setattr(b"f", mtime_ns=False))
    assert refusal.value.errno == errno.EINVAL
