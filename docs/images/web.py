"""Makes web.png. From the top of the source, with Chromium: python -m docs.images.web"""

import io
import tempfile
from pathlib import Path

from PIL import Image

import platterfs
from tests.client.web.browser import chromium, serve
from tests.stack import Stack

KIB = 1024


def fill(fs):
    for folder in ("notes", "photos", "src"):
        fs.mkdir(folder)
    for number in range(24):
        fs.write_file(f"src/part{number}.c", b"int main;\n" * (20 + 13 * number))
        if number % 3 == 0:
            fs.write_file(f"photos/{number}.jpg", bytes((40 + 9 * number) * KIB))
            fs.write_file(f"notes/week{number // 3}.txt", b"seek, rotate, transfer\n" * 60)
    for number in (3, 9, 18):
        fs.unlink(f"photos/{number}.jpg")
    fs.drop_caches()
    fs.write_file("thesis.pdf", bytes(520 * KIB))
    fs.write("thesis.pdf", 800 * KIB, bytes(120 * KIB))
    fs.sync()


def act(fs, page):
    for step in (
        fs.drop_caches,
        lambda: [fs.read(name) for name in ("photos/21.jpg", "notes/week2.txt", "photos/0.jpg")],
        lambda: [fs.write_file("notes/today.txt", b"hello"), fs.sync()],
        lambda: [fs.read("src/part20.c"), fs.rename("notes/today.txt", "todo.txt"), fs.sync()],
        lambda: [fs.write_file("photos/new.jpg", bytes(90 * KIB)), fs.sync()],
    ):
        step()
        page.wait_for_timeout(900)
    page.get_by_text("thesis.pdf").click()
    page.get_by_text("hole of").wait_for()
    for key in "p,,,,,,,":
        page.keyboard.press(key)
    page.wait_for_timeout(2000)


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        Stack(folder, (48, 128), ("--drive", "hp97560")) as stack,
        serve(stack) as web,
        platterfs.connect(stack.socket) as fs,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": 1600, "height": 900}, color_scheme="dark")
        page.goto(web.address)
        page.get_by_text("● Live").wait_for()
        fill(fs)
        page.wait_for_timeout(900)
        act(fs, page)
        picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    small = picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    small.save(Path(__file__).with_name("web.png"), optimize=True)


if __name__ == "__main__":
    main()
