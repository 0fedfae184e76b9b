"""Makes map.png: a picture of what `map` prints in a terminal, on a volume that has seen some use.

Run it with the extra `test` installed: python docs/images/map.py
"""

import os
import random
import subprocess
import tempfile
from pathlib import Path

import matplotlib
import pexpect
import pyte
from PIL import Image, ImageColor, ImageDraw, ImageFont

COMMAND = "map photos/5.jpg"
COLUMNS, ROWS = 80, 40
CELL_WIDTH, CELL_HEIGHT, MARGIN = 12, 24, 24
BACKGROUND = "#1b1e26"
COLOURS = {
    "default": "#d5d9e0",
    "red": "#d9453d",
    "green": "#7fce6a",
    "brown": "#f0c050",
    "blue": "#4f8fe8",
    "magenta": "#b57be0",
    "cyan": "#4fc8c4",
    "brightblack": "#59606e",
    "brightred": "#ff7b6b",
    "brightmagenta": "#f59ad8",
    "brightwhite": "#ffffff",
}
SHADES = {"·": 0.06, "░": 0.35, "▒": 0.55, "▓": 0.78, "█": 1.0}


def history(folder):
    """Source files, photos and a growing journal, some of them deleted again."""
    chance = random.Random(3)
    yield "mkdir photos"
    for project in range(12):
        yield f"mkdir project{project}"
        for number in range(chance.randint(60, 260)):
            yield f"echo {'x' * chance.randint(20, 1400)} > project{project}/{number}.c"
        (folder / f"{project}.jpg").write_bytes(bytes(chance.randint(300_000, 1_200_000)))
        yield f"put {folder}/{project}.jpg photos/{project}.jpg"
        yield f"echo {'x' * 30_000} >> journal"
    yield from ("rm photos/2.jpg photos/8.jpg", "rm -r project6", "rm project3/1*")


def photograph(screen, path):
    rows = len("\n".join(screen.display).rstrip().splitlines())
    size = COLUMNS * CELL_WIDTH + 2 * MARGIN, rows * CELL_HEIGHT + 2 * MARGIN
    picture = Image.new("RGB", size, BACKGROUND)
    draw = ImageDraw.Draw(picture, "RGBA")
    font = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSansMono.ttf", 20)
    for row in range(rows):
        for column, cell in screen.buffer[row].items():
            x, y = MARGIN + column * CELL_WIDTH, MARGIN + row * CELL_HEIGHT
            box = x, y + 1, x + CELL_WIDTH - 2, y + CELL_HEIGHT - 2
            colour = ImageColor.getrgb(COLOURS[cell.fg])
            if cell.bg != "default":
                draw.rectangle(box, COLOURS[cell.bg])
            if cell.data in SHADES:
                draw.rectangle(box, (*colour, round(255 * SHADES[cell.data])))
            else:
                draw.text((x, y), cell.data, colour, font)
    picture.quantize(128).save(path, optimize=True)


def main():
    with tempfile.TemporaryDirectory() as folder:
        options = ["--image", f"{folder}/disk.img", "--geometry", "640x64"]
        script = "\n".join(history(Path(folder)))
        fill = ["platterfs", *options]
        subprocess.run(fill, input=script, text=True, check=True, stdout=subprocess.DEVNULL)
        environment = {**os.environ, "NO_COLOR": ""}
        output = pexpect.spawn("platterfs", [*options, "-c", COMMAND], env=environment).read()
    screen = pyte.Screen(COLUMNS, ROWS)
    pyte.ByteStream(screen).feed(f"user 1:/> {COMMAND}\r\n".encode() + output)
    photograph(screen, Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
