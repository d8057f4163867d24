"""Run the manual's examples. `python -m tests.manual [PAGE ...]` stores what they show.

A `text` block straight after an example is its output, with any warnings. An image
straight after those is the figure that it draws.
"""

import contextlib
import io
import re
import sys
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt

ROOT = Path(__file__).parent.parent
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<figure>[^)]*)\))?",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")


class Example(NamedTuple):
    code: str
    output: str | None
    figure: Path | None
    match: re.Match


def examples(page):
    """The code is padded, so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        Example(
            "\n" * text.count("\n", 0, x.start("code")) + x["code"],
            x["output"],
            x["figure"] and page.parent / x["figure"],
            x,
        )
        for x in _EXAMPLE.finditer(text)
    ]


# Its examples need processes of their own, in which test_devices.py runs them.
DEVICES = ROOT / "docs" / "guides" / "devices.md"
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if examples(page) and page != DEVICES
]


def run(page):
    """Yield each example with its output and its figure, if it draws one."""
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        plt.close("all")
        output = io.StringIO()
        with contextlib.redirect_stdout(output), warnings.catch_warnings():
            warnings.simplefilter("default", RuntimeWarning)
            warnings.showwarning = _print_warning
            exec(compile(example.code, page, "exec"), namespace)
        yield example, output.getvalue(), plt.gcf() if plt.get_fignums() else None


def _print_warning(message, category, *_):
    if category is RuntimeWarning:
        print(textwrap.fill(f"RuntimeWarning: {message}", 88))


def agrees(shown, printed):
    """The same words, and numbers within 2% or a unit in the last digit that is shown.

    Another processor rounds differently, and adaptive steps and samplers magnify that.
    """
    parts = [_NUMBER.split(x) for x in (shown, printed)]
    words = [["".join(x.split()) for x in text[::2]] for text in parts]
    return words[0] == words[1] and all(
        abs(float(x) - float(y)) <= max(0.02 * abs(float(x)), 1.001 * _last_digit(x))
        for x, y in zip(parts[0][1::2], parts[1][1::2], strict=True)
    )


def _last_digit(number):
    """0 for an integer, which may be a count or a shape."""
    digits, _, exponent = number.partition("e")
    places = len(digits.partition(".")[2])
    return 10.0 ** (int(exponent or 0) - places) if places or exponent else 0


def store(page):
    text = page.read_text(encoding="utf-8")
    for example, output, figure in reversed(list(run(page))):
        if example.output is not None:
            start, end = example.match.span("output")
            text = text[:start] + re.sub(r" +\n", "\n", output) + text[end:]
        if example.figure:
            figure.savefig(example.figure, dpi=90)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(x).resolve() for x in sys.argv[1:]] or PAGES:
        store(page)
