"""Finding holes, filling them and copying around them: the work that takes several requests."""

from client import streams
from protocol import fs, holes
from protocol.calls import Sender


async def extents(link: Sender, path: bytes, at: fs.At) -> list[tuple[int, int]]:
    found: list[tuple[int, int]] = []
    async with streams.pinned(link, fs.Pin(path, at)) as pin:
        looked_to = -1
        while looked_to < pin.stat.size:
            with streams.naming(path):
                page, looked_to, *_ = await link.send(
                    fs.Extents(b"", pin.handle, max(looked_to, 0))
                )
            for start, stop in page:
                found.append((found.pop()[0] if found and found[-1][1] == start else start, stop))
    return found


async def allocate(link: Sender, request: holes.Allocate) -> None:
    while True:
        done = await link.send(request)
        if done >= request.size:
            return
        request = request._replace(offset=request.offset + done, size=request.size - done)


async def copy_range(link: Sender, request: holes.CopyRange) -> int:
    """The source is pinned, so all that is copied is of one version."""
    pinning = fs.Pin(request.path, request.at, offset=request.offset, size=request.size)
    async with streams.pinned(link, pinning) as pin:
        size, copied = max(min(request.size, pin.stat.size - request.offset), 0), 0
        while True:
            step = request._replace(
                path=b"",
                at=pin.handle,
                offset=request.offset + copied,
                new_offset=request.new_offset + copied,
                size=size - copied,
            )
            done: int = await link.send(step)
            copied += done
            if copied == size or not done:
                return copied
