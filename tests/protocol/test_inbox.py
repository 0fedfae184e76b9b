import random

from hypothesis import given
from hypothesis import strategies as st

from protocol.inbox import Inbox

sizes = st.sampled_from([0, 1, 2, 28, 4095, 4096, 4097, 8192]) | st.integers(0, 10_000)


@given(st.lists(st.tuples(st.booleans(), sizes), min_size=8))
def test_bytes_come_out_as_they_went_in_however_they_are_cut(steps):
    inbox, model, dice = Inbox(), b"", random.Random(1)
    for feeding, size in steps:
        if feeding:
            inbox.feed(data := dice.randbytes(size))
            model += data
        elif size > len(model):
            assert inbox.take(size) is None
        else:
            assert inbox.take(size) == model[:size]
            model = model[size:]
        assert inbox.size_bytes == len(model)
