"""Keeping the C heap from returning large buffers to the kernel between one use and the next."""

_LARGEST_REUSED_BYTES = 16 << 20


def reuse_large_buffers() -> None:
    """Call once in a program that streams data, or every buffer costs a page fault for each page.

    glibc maps and unmaps each large allocation until it has seen one freed. From then on it serves
    those up to that size from the heap, and keeps twice that size spare: see mallopt(3).
    """
    bytes(_LARGEST_REUSED_BYTES)
