"""Settings of the heap for a program that streams data and answers many requests."""

import gc

_LARGEST_REUSED_BYTES = 8 << 20


def tune_heap() -> None:
    """Call once, after the imports."""
    # glibc maps and unmaps each large allocation, at a page fault for each page, until it has seen
    # one freed. From then on it serves those up to that size from the heap: see mallopt(3).
    bytes(_LARGEST_REUSED_BYTES)
    # Requests make many objects and few cycles, so Python's usual pace of collection is wasted.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
