"""`platterfs web` as a program: who is let in, what it refuses, and how it starts and ends."""

import http.client
import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import pytest

import platterfs
from tests.client.embedded.test_restarts import FILE_SYSTEM, kill
from tests.client.embedded.test_stack import eventually, scratch
from tests.client.web.browser import serve
from tests.stack import Server, Stack, run

__all__ = ["scratch"]


class Site:
    def __init__(self, server):
        address = re.fullmatch(r"ready http://127\.0\.0\.1:(\d+)/\?token=(\S+)\n", server.ready)
        self.port, self.token = int(address[1]), address[2]

    def fetch(self, path, method="GET", **headers):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as link:
            link.request(method, path, headers=headers)
            response = link.getresponse()
            return response.status, response.read(), response.headers

    def view(self, question):
        return json.loads(self.fetch(f"/{self.token}/view/{question}")[1])


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("web")) as stack:
        yield stack


@pytest.fixture(scope="module")
def site(shared):
    with serve(shared) as server:
        yield Site(server)


def test_every_request_needs_the_token_and_our_own_host_and_origin(site):
    ours = f"127.0.0.1:{site.port}"
    for path in ("/?token=@", "/@/main.js", "/@/view/list?path=2f&limit=9"):
        right = path.replace("@", site.token)
        assert site.fetch(right)[0] == 200
        assert site.fetch(right, Origin=f"http://{ours}")[0] == 200
        assert site.fetch(right, Host=f"localhost:{site.port}")[0] == 200
        for token in ("", "x", site.token[:-1], site.token + "x", "%C3%A9", "%FF"):
            status, body, _ = site.fetch(path.replace("@", token))
            assert status == 403 and b"token" in body and site.token.encode() not in body
        for host in ("", "127.0.0.1", f"evil.example:{site.port}", f"{ours}.evil.example"):
            assert site.fetch(right, Host=host)[0] == 403
        for origin in ("null", "http://evil.example", "http://127.0.0.1:1", f"https://{ours}"):
            assert site.fetch(right, Origin=origin)[0] == 403
    assert [site.fetch(path)[0] for path in ("/", "/main.js", "/view/about")] == [403] * 3


def test_it_listens_on_loopback_alone(site):
    if not (table := Path("/proc/net/tcp")).exists():
        pytest.skip("needs /proc")
    sockets = [line.split() for line in table.read_text().splitlines()]
    listening = [at for _, at, _, state, *_ in sockets if state == "0A"]
    assert [at for at in listening if at.endswith(f":{site.port:04X}")] == [
        f"0100007F:{site.port:04X}"
    ]


def test_it_serves_its_own_files_and_views_and_nothing_else(site):
    headers = site.fetch(f"/?token={site.token}")[2]
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "Set-Cookie" not in headers
    for path in ("../routes.py", "..%2froutes.py", "%2fetc%2fpasswd", "view/format", "view/"):
        assert site.fetch(f"/{site.token}/{path}")[0] == 404
    assert site.fetch(f"/{site.token}/view/about", "POST")[0] == 405


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ("sector?cylinder=0", "sector must be a whole number"),
        ("sector?cylinder=-1&sector=0", "cylinder must be a whole number"),
        (f"sector?cylinder={'9' * 30}&sector=0", "cylinder must be a whole number"),
        ("sector?cylinder=5000&sector=0", "no such sector"),
        ("blocks?first=0&cell_blocks=0&cells=1", "cell_blocks is of the wrong type or out of"),
        ("blocks?first=0&cell_blocks=1&cells=5000", "cells is of the wrong type or out of"),
        ("list?path=zz&limit=1", "path must be in hexadecimal"),
        ("file?path=2f78", "/x: no such file"),
        ("file?path=2f00&peek", "NUL"),
        pytest.param(f"file?path={'2f78' * 2047}", "no such file", id="the longest path"),
    ],
)
def test_a_bad_question_is_told_what_is_wrong(site, question, cause):
    assert cause in site.view(question)["message"]


def test_a_malformed_request_is_refused_with_no_traceback(shared, site):
    for request in (b"\x16\x03\x01 not HTTP\r\n\r\n", b"GET / HTTP/1.1\r\nno colon\r\n\r\n"):
        with socket.create_connection(("127.0.0.1", site.port), timeout=60) as link:
            link.sendall(request)
            assert link.makefile("rb").readline().split()[1] == b"400"
    assert (shared.folder / "web.log").read_text() == ""


def test_an_integer_that_javascript_would_round_goes_as_text(site):
    fields = site.view("sector?cylinder=0&sector=0")["result"]["fields"]
    values = {field["name"]: field["value"] for field in fields}
    assert values["created_ns"].isdigit() and values["cylinders"] == 1024


def test_a_start_that_cannot_work_says_why_and_changes_nothing(shared, site):
    def refusal(*arguments):
        result = run("platterfs", "web", "--no-browser", "--socket", shared.socket, *arguments)
        assert (result.returncode, result.stdout) == (2, "")
        return result.stderr

    assert f"port {site.port}: address already in use" in refusal("--port", site.port)
    assert "user 9 has no home" in refusal("--user", 9)
    assert "9" not in shared.answers("ls -1")
    assert "cannot reach" in refusal("--socket", shared.folder / "absent")
    hidden = "import sys; sys.modules['aiohttp'] = None; from client.cli import main; main()"
    without = subprocess.run([sys.executable, "-c", hidden, "web"], capture_output=True, text=True)
    assert without.returncode == 2 and "pip install '.[web]'" in without.stderr


def test_an_account_with_a_password_needs_it_and_has_only_its_own_rights(shared):
    with platterfs.connect(shared.socket, user=7) as seven:
        seven.passwd("sesame")
    refused = run("platterfs", "web", "--no-browser", "--socket", shared.socket, "--user", 7)
    assert "$PLATTERFS_PASSWORD" in refused.stderr
    with serve(shared, "--user", 7, env=os.environ | {"PLATTERFS_PASSWORD": "sesame"}) as server:
        site = Site(server)
        assert site.view(f"file?path={b'/7'.hex()}")["result"]["inode"]["uid"] == 7
        for question in ("watch?serial=0&transactions=0", "sector?cylinder=0&sector=0", "survey"):
            assert site.view(question)["error"] in ("EACCES", "EPERM")


def test_it_opens_a_browser_once_and_follows_the_embedded_stack(tmp_path, scratch):
    opened, browser = tmp_path / "opened", tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$1" > {opened}.new; mv {opened}.new {opened}\n')
    browser.chmod(0o755)
    with closing(socket.create_server(("127.0.0.1", 0))) as free:
        port = free.getsockname()[1]
    arguments = ("web", "--image", tmp_path / "disk.img", "--geometry", "64x32", "--port", port)
    environment = os.environ | {"BROWSER": str(browser)}
    with Server("platterfs", *arguments, log=tmp_path / "log", env=environment) as server:
        site = Site(server)
        eventually(opened.exists)
        invitation = "/?" + urlsplit(opened.read_text().strip()).query
        assert site.port == port and site.token not in invitation
        status, _, headers = site.fetch(invitation)
        assert (status, headers["Location"]) == (303, f"/?token={site.token}")
        assert site.fetch(invitation)[0] == 403
        watch = "watch?serial=0&transactions=0"
        before = site.view(watch)["result"]
        kill(FILE_SYSTEM, scratch)
        eventually(lambda: "result" in site.view(watch))
        after = site.view(watch)["result"]
        assert after["cylinders"] == 64 and after["watch_id"] != before["watch_id"]
        assert server.stop(signal.SIGINT) == 0
    assert (tmp_path / "log").read_text() == ""
    assert run("platterfs-fsck", tmp_path / "disk.img").returncode == 0
