import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzzing.seeds import SEEDS
from tests.fuzzing.targets import TARGETS

EDITS = st.lists(
    st.tuples(st.integers(0, 200), st.integers(0, 2), st.binary(max_size=2)), max_size=3
)


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.__name__)
def test_mutated_input_is_served_or_refused(target):
    @settings(max_examples=60 if target.__name__ == "snapshots_on_disk" else 250)
    @given(st.sampled_from(SEEDS[target.__name__]), EDITS)
    def holds(data, edits):
        for position, removed, inserted in edits:
            at = position % (len(data) + 1)
            data = data[:at] + inserted + data[at + removed :]
        target(data)

    holds()
