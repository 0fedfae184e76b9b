"""Short ways to ask a rig for a view."""

from protocol import views


async def run_job(user, request):
    state = await user(request(True))
    while state["result"] is None:
        state = await user(request(False))
    return state["result"] | {"total": state["total"]}


async def inspect_block(rig, block, part=0):
    return await rig(views.InspectSector(*divmod(block * 8 + part, rig.device.geometry.sectors)))


async def first_block(rig, path, kind, height=None):
    view = await rig(views.InspectFile(path))
    if kind == "inodes":
        return view["inode"]["block"]
    pieces = (piece for piece in view["pieces"] if piece["kind"] == kind)
    return next(piece["block"] for piece in pieces if height in (None, piece.get("height")))


def make_unreadable(device, block):
    read = device.read

    async def failing(spans):
        if any(first <= block * 8 < first + count for first, count in spans):
            raise OSError(5, "a bad sector")
        return await read(spans)

    device.read = failing
