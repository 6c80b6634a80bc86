#!/usr/bin/env python3
"""Makes the README's picture of `everfs browse`, from a real session in tmux.

Usage: packaging/picture.py OUTPUT.svg, with everfs on the PATH.
"""

import html
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

COLUMNS = 80
LINES = 24
CELL_WIDTH = 9
CELL_HEIGHT = 19
MARGIN = 12
BACKGROUND = "#1c2026"
FOREGROUND = "#d8dee6"
PALETTE = ["#1c2026", "#f0747a", "#8fcb7e", "#e6c06b", "#6cb0f0", "#cf95e8", "#62c2cc", "#d8dee6"]

FILES = r"""
mkdir -p shop/src shop/assets; cd shop
printf '%s\n' 'def total(cart):' '    prices = [item.price for item in cart]' '    return sum(prices)' '' \
    'def discount(cart):' '    return total(cart) * 0.1 if len(cart) > 3 else 0' > src/cart.py
for number in $(seq 24); do echo "$number" > "assets/icon-$number.svg"; done
echo 'Ask about shipping' > notes.md; echo 'KEY=example' > .env
"""

WORK = r"""
cd shop
git init -q; sleep 1
vim -u NONE -i NONE -es -c 's/shipping/returns/' -c wq notes.md; sleep 1
everfs mark before-cleanup
everfs run -- sh -c 'rm .env; mv notes.md TODO.md'; sleep 1
rm -r assets; sleep 1
sed -i '4,$d; s/sum(prices)/round(sum(prices), 2)/' src/cart.py; sleep 1
cp src/cart.py src/checkout.py
"""


@dataclass(frozen=True)
class Pen:
    colour: str = FOREGROUND
    bold: bool = False
    faint: bool = False
    reversed: bool = False


def after(pen: Pen, sequence: str) -> Pen:
    """The pen after the parameters of one ANSI sequence."""
    codes = iter(int(code or 0) for code in sequence.split(";"))
    for code in codes:
        if code == 0:
            pen = Pen()
        elif code in (1, 2, 22):
            pen = replace(pen, bold=code == 1, faint=code == 2)
        elif code in (7, 27):
            pen = replace(pen, reversed=code == 7)
        elif code == 38:
            next(codes)
            pen = replace(pen, colour=PALETTE[next(codes) % 8])
        elif 30 <= code <= 39:
            pen = replace(pen, colour=FOREGROUND if code == 39 else PALETTE[code - 30])
    return pen


def shapes(text: str, column: int, line: int, pen: Pen) -> list[str]:
    """Every character is placed by itself, so that columns hold in any font."""
    left = MARGIN + column * CELL_WIDTH
    top = MARGIN + line * CELL_HEIGHT
    drawn = []
    if pen.reversed:
        drawn.append(f'<rect x="{left}" y="{top}" width="{len(text) * CELL_WIDTH}" height="{CELL_HEIGHT}" fill="{pen.colour}"/>')
    places = " ".join(str(left + at * CELL_WIDTH) for at, character in enumerate(text) if character != " ")
    if places:
        fill = BACKGROUND if pen.reversed else pen.colour
        weight = ' font-weight="bold"' if pen.bold else ""
        opacity = ' opacity="0.65"' if pen.faint else ""
        content = html.escape(text.replace(" ", ""))
        drawn.append(f'<text x="{places}" y="{top + 14}" fill="{fill}"{weight}{opacity}>{content}</text>')
    return drawn


def to_svg(screen: str) -> str:
    width = 2 * MARGIN + COLUMNS * CELL_WIDTH
    height = 2 * MARGIN + LINES * CELL_HEIGHT
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="monospace" font-size="15">',
        f'<rect width="{width}" height="{height}" rx="6" fill="{BACKGROUND}"/>',
    ]
    pen = Pen()
    for line, content in enumerate(screen.splitlines()):
        column = 0
        for place, piece in enumerate(re.split(r"\x1b\[([0-9;]*)m", content)):
            if place % 2:
                pen = after(pen, piece)
            elif piece:
                parts += shapes(piece, column, line, pen)
                column += len(piece)
    return "\n".join([*parts, "</svg>\n"])


def capture(scratch: str) -> str:
    environment = os.environ | {"XDG_DATA_HOME": f"{scratch}/data", "XDG_RUNTIME_DIR": scratch, "LC_ALL": "C.UTF-8"}
    environment.pop("NO_COLOR", None)

    def shell(script: str, check: bool = True) -> str:
        command = ["bash", "-ec", script]
        return subprocess.run(command, cwd=scratch, env=environment, check=check, stdout=subprocess.PIPE, text=True, timeout=120).stdout

    tmux = "tmux -f /dev/null -S tmux.sock"
    shell(FILES)
    shell("everfs mount shop")
    try:
        shell(WORK)
        shell(f"{tmux} new-session -d -x {COLUMNS} -y {LINES} 'everfs -C shop browse'")
        for keys, awaited in [("", "+def total"), ("Down", "-def discount")]:
            shell(f"{tmux} send-keys '{keys}'")
            shell(f"until {tmux} capture-pane -p | grep -qe '{awaited}'; do sleep 0.1; done")
        time.sleep(0.2)
        return shell(f"{tmux} capture-pane -peN")
    finally:
        shell(f"{tmux} kill-server", check=False)
        shell("everfs unmount shop")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as directory:
        Path(sys.argv[1]).write_text(to_svg(capture(directory)), encoding="utf-8")
