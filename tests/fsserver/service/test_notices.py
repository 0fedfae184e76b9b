"""The server can call a client unasked. No request asks for that yet, so this calls by hand."""

import asyncio
import socket
import tempfile
from pathlib import Path

from client.connection import dial
from fsserver.service.connection import MAX_UNREAD_NOTICES
from fsserver.service.listener import claim_socket, serving
from protocol import fs
from tests.fsserver.rig import Rig


async def test_a_notice_reaches_an_idle_client_and_disturbs_no_reply():
    rig = await Rig.start()
    await rig.put(b"/a", b"hello")
    with tempfile.TemporaryDirectory() as folder, claim_socket(Path(folder, "s"), 0o600) as bound:
        async with serving(rig.service, bound), asyncio.timeout(30):
            link, heard = await dial(f"{folder}/s"), asyncio.Queue()
            (peer,) = rig.service.peers - {rig.peer}

            peer.notify(fs.Chdir(b"nobody listens"))
            assert await link.send(fs.Read(b"/a", None, 0, 5)) == b"hello"

            link.listen(heard.put_nowait)
            peer.notify(fs.Chdir(b"idle"))
            assert await heard.get() == ("chdir", tuple(fs.Chdir(b"idle")))

            replies = [link.send(fs.Read(b"/a", None, start, 1)) for start in range(5)]
            peer.notify(fs.Chdir(b"busy"))
            assert b"".join([await reply for reply in replies]) == b"hello"
            assert await heard.get() == ("chdir", tuple(fs.Chdir(b"busy")))
            link.close()


async def test_a_client_that_reads_no_notices_is_dropped():
    rig = await Rig.start()
    with tempfile.TemporaryDirectory() as folder, claim_socket(Path(folder, "s"), 0o600) as bound:
        async with serving(rig.service, bound), asyncio.timeout(30):
            with socket.socket(socket.AF_UNIX) as deaf:
                deaf.connect(f"{folder}/s")
                while not (others := rig.service.peers - {rig.peer}):
                    await asyncio.sleep(0)
                peer, sent = others.pop(), 0
                while peer.notify and sent < 4 * MAX_UNREAD_NOTICES:
                    peer.notify(fs.Chdir(bytes(4000)))
                    sent += 1
                    await asyncio.sleep(0)
                assert sent > MAX_UNREAD_NOTICES
                assert peer not in rig.service.peers
