import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diskserver.drive.request import DiskRequest
from diskserver.drive.scheduler import MAX_PASSES, POLICIES, Scheduler


def request(cylinder, operation="read", length=1, client="a"):
    ranges = () if operation == "flush" else [(cylinder, length)]
    return DiskRequest(operation, ranges, (), client, None, None, 0)


def served(policy, requests, head):
    """The order of service, on a disk whose cylinders hold one byte."""
    queue, order = Scheduler(policy, 1), []
    for each in requests:
        queue.add(each)
    while queue:
        order.append(queue.take(head))
        head = sum(order[-1].ranges[0]) - 1 if order[-1].ranges else head
    return order


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("fcfs", [98, 183, 37, 122, 14, 124, 65, 67]),
        ("sstf", [65, 67, 37, 14, 98, 122, 124, 183]),
        ("look", [65, 67, 98, 122, 124, 183, 37, 14]),
        ("c-look", [65, 67, 98, 122, 124, 183, 14, 37]),
    ],
)
def test_the_textbook_queue_is_served_in_the_textbook_order(policy, expected):
    order = served(policy, map(request, [98, 183, 37, 122, 14, 124, 65, 67]), 53)
    assert [each.ranges[0][0] for each in order] == expected


@pytest.mark.parametrize("policy", POLICIES)
def test_a_far_request_is_not_starved_by_a_stream_of_near_ones(policy):
    queue, far = Scheduler(policy, 1), request(1000)
    queue.add(far)
    order = []
    for _ in range(MAX_PASSES + 1):
        queue.add(request(5))
        order.append(queue.take(5))
    assert far in order


operations = st.sampled_from(["read", "read", "write", "write", "trim", "zero", "flush"])
requests = st.builds(request, st.integers(0, 20), operations, st.integers(1, 5))


@settings(max_examples=200)
@given(st.sampled_from(list(POLICIES)), st.lists(requests, min_size=4), st.integers(0, 20))
def test_nothing_passes_a_flush_or_an_overlapping_write(policy, sent, head):
    order = served(policy, sent, head)
    assert sorted(map(sent.index, order)) == list(range(len(sent)))
    for index, later in enumerate(sent):
        for earlier in sent[:index]:
            if order.index(later) < order.index(earlier):
                assert "flush" not in (earlier.operation, later.operation)
                ((a, a_length),), ((b, b_length),) = earlier.ranges, later.ranges
                apart = a + a_length <= b or b + b_length <= a
                assert apart or earlier.operation == later.operation == "read"
