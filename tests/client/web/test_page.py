"""The page in a real browser, on real servers."""

import json
import re
import signal

import pytest
from playwright.sync_api import expect

import platterfs
from protocol.errors import printable
from protocol.views import KINDS
from tests.stack import Stack

pytestmark = pytest.mark.needs("chromium")
expect.set_options(timeout=30_000)

HOSTILE = [
    b"<img src=x onerror=console.log(1)>",
    b'"><script>console.log(2)<\\script>',
    b"&amp; ${x} {token} %2f ?a=b#c",
    b"__proto__",
    b"new\nline \x1b[31m",
    b"\xff\xfe not UTF-8",
    "right to left \u202egpj.exe".encode(),
    b"W" * 255,
]


def row(page, name):
    return page.locator("#tree .name").get_by_text(name, exact=True)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def result(stack, command):
    return json.loads(stack.shell(command, "--json").stdout)["result"]


def test_it_follows_the_volume_and_disturbs_nothing(stack, fs, visit):
    fs.mkdir("d")
    page = visit(stack)
    legend = page.locator("#legend").text_content()
    assert all(kind.title in legend for kind in KINDS.values())
    row(page, "d").click()
    fs.write_file("d/a", bytes(20_000))
    row(page, "a").click()
    expect(page.locator("#details")).to_contain_text("bytes 0–19,999")  # noqa: RUF001

    fs.append("d/a", bytes(1000))
    fs.create("d/b")
    fs.sync()
    before = fs.stats()
    expect(row(page, "b")).to_be_visible()
    expect(page.locator("#details")).to_contain_text("21,000 bytes")
    expect(page.locator("#commits")).to_contain_text("Commit")
    expect(page.locator("#hits")).to_contain_text(f"{before['cache_hits']} hits")
    page.click("#zoom-whole")
    page.click("#platter-whole")
    expect(page.locator("#platter-range")).to_contain_text("1,023")
    assert fs.stats() == before

    assert "NaN" not in page.inner_text("body") and "undefined" not in page.inner_text("body")

    fs.unlink("d/a")
    expect(page.locator("#details")).to_contain_text("No: /d/a")
    expect(row(page, "a")).to_have_count(0)


def test_the_keyboard_reaches_a_file_a_sector_and_a_request(stack, fs, visit):
    fs.write_file("note", b"hello, sector")
    fs.drop_caches()
    where = result(stack, "inspect note")["pieces"][0]
    page = visit(stack)
    expect(row(page, "note")).to_be_visible()
    stops = []
    while stops[-1:] != ["tree"]:
        press(page, "Tab")
        stops.append(page.evaluate("document.activeElement.id"))
        assert len(stops) < 30
    assert {"map", "timeline", "pause", "zoom-in"} < set(stops)
    press(page, "ArrowDown", "Enter")
    expect(page.locator("#cell")).to_contain_text(f"Block {where['block']} ·")

    page.focus("#map")
    press(page, "+", "+", "+")
    expect(page.locator("#map-scale")).to_contain_text("1 sector")
    press(page, "ArrowRight", "ArrowLeft", "Enter")
    details = page.locator("#details")
    expect(details).to_contain_text(f"Cylinder {where['cylinder']}, sector {where['sector']}")
    for text in ("sliced block", "The checksum holds", "/note", "hello, secto"):
        expect(details).to_contain_text(text)

    fs.write_file("note", b"again")
    fs.sync()
    request = page.locator("#request")
    expect(request).to_contain_text("Flush")
    press(page, "p", ",")
    expect(request).to_have_text(re.compile("^Write .* log$"))
    fs.drop_caches()
    expect(page.locator("#commits")).to_contain_text("Checkpoint")
    expect(request).to_have_text(re.compile("^Write .* log$"))
    page.select_option("#pace", "0.4")
    press(page, "r")
    expect(page.locator("#status")).to_contain_text("Replaying")
    press(page, "p", "p")
    expect(request).to_contain_text("Park")
    expect(page.locator("#head")).to_have_text("The head rests over cylinder 0")
    press(page, "Escape")
    expect(details).to_contain_text("Pick a file")


def test_a_request_lights_its_cell_and_a_click_explains_it(stack, fs, visit):
    fs.create("a")
    fs.sync()
    page = visit(stack)
    press(page, "p")
    fs.write_file("a", b"x")
    fs.sync()
    expect(page.locator("#commits")).to_contain_text("Commit")
    page.press("#timeline", "Home")
    expect(page.locator("#request")).to_contain_text("Write")
    find_ink = """() => {
        const map = document.getElementById("map");
        const { data } = map.getContext("2d").getImageData(0, 0, map.width, map.height);
        const isInk = (at) => [20, 27, 45, 255].every((part, n) => data[4 * at + n] === part);
        for (let at = 0; at < data.length / 4; at++) {
            if ([0, 1, 2, 3].every((next) => isInk(at + next))) {
                return { x: at % map.width + 2, y: Math.floor(at / map.width) + 2 };
            }
        }
    }"""
    page.click("#map", position=page.wait_for_function(find_ink).json_value())
    expect(page.locator("#details")).to_contain_text("Recovery would replay it")


def test_hostile_names_are_only_ever_text(stack, fs, visit):
    for name in HOSTILE:
        fs.mkdir(name)
        fs.write_file(name + b"/" + name, b"<b>bold</b>")
    page = visit(stack)
    shown = [printable(name) for name in sorted(HOSTILE)]
    names = page.locator("#tree .name")
    expect(names).to_have_count(len(shown) + 1)
    assert names.all_text_contents() == ["/", *shown]
    page.focus("#tree")
    for opened, name in enumerate(shown, 1):
        press(page, "ArrowDown", "ArrowRight")
        names.nth(len(shown) + opened).wait_for()
        press(page, "ArrowDown", "Enter")
        page.locator("#details h3").get_by_text(f"/{name}/{name}", exact=True).wait_for()
    page.locator(".node").last.click()
    expect(page.locator(".owners")).to_contain_text(f"/{name}/{name}")
    assert page.locator("main img, main script, main b:text('bold')").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 1280


def test_it_outlasts_a_restart_a_growth_a_rollback_and_a_format(stack, visit):
    stack.shell("mk old")
    page = visit(stack)
    expect(row(page, "old")).to_be_visible()
    stack.stop(signal.SIGKILL)
    expect(page.locator("#status")).to_contain_text("Reconnecting")
    stack.start()
    with platterfs.connect(stack.socket) as fs:
        fs.create("new")
        expect(row(page, "new")).to_be_visible()
        expect(page.locator("#status")).to_contain_text("Live")
        assert stack.answers("snapshot s\nrm new\ngrow 48M") == ["Yes"] * 3
        expect(page.locator("#volume")).to_contain_text("48 MiB · 1,536 cylinders")
        expect(page.locator("#legend").get_by_text(KINDS["copy"].title)).to_be_visible()
        expect(row(page, "new")).to_have_count(0)
        assert stack.answers("rollback s\nls -1") == ["Yes", "new", "old"]
        row(page, "new").click()
        expect(page.locator("#details")).to_contain_text("share 0 of its 0 blocks")
        fs.format()
        fs.create("fresh")
        expect(page.locator("#tree .name")).to_have_text(["/", "fresh"])


def test_an_ordinary_user_sees_only_what_the_shell_would_show(stack, fs, visit):
    fs.mkdir("private", 0o700)
    fs.create("private/secret")
    fs.login(7)
    fs.write_file("mine", b"x")
    page = visit(stack, "--user", 7)
    expect(page.locator("#map")).to_be_hidden()
    row(page, "private").click()
    expect(page.locator("#tree")).to_contain_text("permission denied")
    expect(page.locator("#details")).to_contain_text("No:")
    row(page, "7").click()
    row(page, "mine").click()
    expect(page.locator("#details")).to_contain_text("1 slice")
    assert "secret" not in page.content()


def test_a_tebibyte_under_load_costs_bounded_work_and_can_be_zoomed(tmp_path, visit):
    with (
        Stack(tmp_path, (1 << 20, 2048), ("--drive", "desktop", "--clock", "virtual")) as stack,
        platterfs.connect(stack.socket) as fs,
    ):
        fs.write_file("large", bytes(20 << 20))
        fs.drop_caches()
        page = visit(stack)
        expect(page.locator("#volume")).to_contain_text("1 TiB")
        page.click("#survey")
        expect(page.locator("#survey")).to_be_hidden()

        sizes = []
        page.on("response", lambda answer: sizes.append(int(answer.headers["content-length"])))
        page.click("#zoom-whole")
        for number in range(300):
            fs.write_file(f"{number}", bytes(5000))
            fs.sync()
        expect(page.locator("#totals")).to_contain_text(f"commits{fs.stats()['commits']}")
        expect(page.locator("#times")).to_contain_text("rotation")
        expect(row(page, "Show more")).to_be_attached()
        assert max(sizes) < 200_000 and page.locator("*").count() < 2000

        page.focus("#map")
        press(page, "End", *"+" * 22, "End", "Enter")
        expect(page.locator("#details")).to_contain_text("Cylinder 1,048,575, sector 2,047")
        expect(page.locator("#details")).to_contain_text("superblock")
