import asyncio
import errno
import socket
from pathlib import Path

import pytest

from diskserver.drive.drive import Drive
from diskserver.service import connection, server
from diskserver.service.host import Host
from platterfs_shared.image import open_image
from protocol import disk, disklink
from protocol.security import client_tls, read_secret
from protocol.units import Geometry
from tests.diskserver.running import Disk, framed, packed, tool

WRITE = disk.Write(((0, b"x" * 512),))


async def test_only_a_msgpack_client_with_the_secret_gets_in(tmp_path):
    with Disk(tmp_path, "--secret-file", tmp_path / "secret") as running:
        assert (tmp_path / "secret").stat().st_mode & 0o777 == 0o600
        secret = read_secret(tmp_path / "secret")
        assert running.say(b"W 0 0 1 x\n").startswith(b"No this disk has a secret")
        assert running.say(framed(b"W 0 0 1 x"))[4:].startswith(b"No this disk has a secret")
        with pytest.raises(PermissionError, match="give --secret-file"):
            await running.link()
        with pytest.raises(PermissionError, match="not the disk server's"):
            await running.link(secret=b"a guess")
        assert await (await running.link(secret=secret)).send(disk.IsBlank())
    assert secret.decode() not in running.log.read_text()


@pytest.mark.parametrize("challenge", [None, b"c" * 32])
async def test_a_client_refuses_a_server_that_cannot_show_the_secret(challenge):
    async def reflect(reader, writer):
        await reader.read(999)
        writer.write(packed(1, None, {"version": 1, "challenge": challenge}))
        prove = await reader.read(999)
        writer.write(packed(2, None, prove[-66:-34]))  # The client's own proof.
        writer.close()

    async with await asyncio.start_server(reflect, "127.0.0.1", 0) as impostor:
        with pytest.raises(PermissionError, match=r"has no secret|does not know the secret"):
            await disklink.connect(*impostor.sockets[0].getsockname(), secret=b"key")


@pytest.mark.parametrize("sent", [b"", b"\xc1" + packed(1, "hello", [])])
async def test_a_client_that_never_logs_in_is_dropped(tmp_path, monkeypatch, sent):
    monkeypatch.setattr(connection, "LOGIN_TIMEOUT_S", 0.3)
    with open_image(tmp_path / "disk.img", Geometry(4, 4), create=True) as image:
        host = Host(Drive(image), b"key", b"")
        listen = asyncio.get_running_loop().create_server
        async with await listen(lambda: server.disk_connection(host), "127.0.0.1", 0) as listener:
            address = listener.sockets[0].getsockname()
            member = await disklink.connect(*address, secret=b"key")
            reader, writer = await asyncio.open_connection(*address)
            writer.write(sent)
            assert (b"did not log in" in await reader.read()) == bool(sent)
            assert await member.send(disk.GetGeometry()) == (4, 4)
            member.close()
            writer.close()


async def test_the_attached_client_is_the_only_writer_until_it_leaves(tmp_path):
    with Disk(tmp_path) as running:
        assert running.say(b"W 0 0 1 x\n") == b"Yes\n"
        first, second = await running.link(), await running.link()
        attached = await first.send(disk.Attach())
        assert attached["foreign_writes"] == 1
        await first.send(WRITE)
        for request in (disk.Attach(), WRITE):
            with pytest.raises(OSError, match="file-system server") as refusal:
                await second.send(request)
            assert refusal.value.errno == errno.EBUSY
        refusal, answer = running.say(b"W 0 0 1 y\nR 0 0\n").splitlines()
        assert refusal == b"No a file-system server is attached and is the only writer"
        assert answer == b"Yes " + b"x" * 512
        first.close()
        await first.closed.wait()
        running.say(b"I\n")
        assert await second.send(disk.Attach()) == attached


def test_the_kernel_probes_an_idle_connection(tmp_path):
    with Disk(tmp_path) as running, running.dial() as client:
        client.sendall(b"E")
        running.say(b"I\n")
        ends = f"0100007F:{running.port:04X} 0100007F:{client.getsockname()[1]:04X}"
        (row,) = [row for row in Path("/proc/net/tcp").read_text().splitlines() if ends in row]
        timer, ticks = row.split()[5].split(":")
        assert timer == "02" and int(ticks, 16) <= 1000  # Keepalive, within 10 s.


def certificate(folder, name):
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    tool(
        *("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=disk"),
        *("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert),
    )
    return cert, key


@pytest.mark.needs("openssl")
async def test_tls_carries_data_and_checks_the_certificate_and_the_name(tmp_path):
    (cert, key), (other, _) = certificate(tmp_path, "ours"), certificate(tmp_path, "other")
    with Disk(tmp_path, "--tls-cert", cert, "--tls-key", key) as running:
        before = running.log.read_text()
        socket.create_connection(("127.0.0.1", running.port)).close()
        with pytest.raises(PermissionError, match="is not trusted"):
            await running.link(tls=client_tls(other))
        with pytest.raises(PermissionError, match="mismatch"):
            await disklink.connect("localhost", running.port, tls=client_tls(cert))
        with pytest.raises(ConnectionError, match="give --tls-ca"):
            await running.link()
        assert running.log.read_text() == before
        link, data = await running.link(tls=client_tls(cert)), bytes(range(256)) * 6000
        await link.send(disk.Attach())
        await link.send(disk.Write(((0, data),)))
        reads = [link.send(disk.Read(((0, 3000),))) for _ in range(10)]
        assert await asyncio.gather(*reads) == [(data,)] * 10
    with Disk(tmp_path) as running, pytest.raises(ConnectionError, match="with --tls-cert"):
        await running.link(tls=client_tls(cert))
