"""Report a benchmark's results as a Markdown table, on the screen and in the manual."""

import re
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
#: The options that only name input files. Any other changes what is measured.
INPUTS = "--data", "--mesh", "--release"


def rounded(number, digits=2):
    """Return the text of a number with so many significant digits: 120, and not 1.2e+02."""
    return f"{float(f'{number:.{digits}g}'):,g}"


def cells(numbers, form=rounded):
    """Return neighbouring cells of a row. `form` turns one number into text."""
    return " | ".join(map(form, numbers))


def is_full_run():
    """Return whether this program is a benchmark script with its default settings."""
    script, *arguments = sys.argv
    options = {word.split("=")[0] for word in arguments if word.startswith("-")}
    return Path(script).resolve().parent == HERE and options.issubset(INPUTS)


def report(name, header, *rows):
    """Print a table. After a full run, it also replaces the table `name` in the manual.

    The `header` and each of the `rows` is a line of cells, with ``|`` between them.
    """
    lines = [[cell.strip() for cell in line.split("|")] for line in (header, *rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    table = "".join(f"| {' | '.join(line)} |\n".replace("|  ", "| ") for line in lines)
    print(f"{name}\n\n{table}", flush=True)
    if is_full_run():
        start, end = f"<!-- table: {name} -->", "<!-- end of table -->"
        parts = re.split(f"{re.escape(start)}.*?{end}", PAGE.read_text("utf-8"), flags=re.DOTALL)
        if len(parts) != 2:
            raise ValueError(f"{PAGE} needs the lines {start} and {end} once, around the table.")
        PAGE.write_text(f"{start}\n\n{table}\n{end}".join(parts), "utf-8")
