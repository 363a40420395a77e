"""The tables that the benchmark scripts write into the manual."""

import re
import sys

import pytest
import tables

OTHER = "<!-- table: speed-2 -->\n\n| kept |\n| --- |\n\n<!-- end of table -->\n"
BEFORE = f"{OTHER}Above\n<!-- table: speed -->\n| old |\n<!-- end of table -->\nBelow\n{OTHER}"
TABLE = "| | time |\n| --- | --- |\n| ours | 2 s |\n| peer | |\n"
SCRIPT = str(tables.HERE / "speed.py")


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PAGE", tmp_path / "benchmarks.md")
    tables.PAGE.write_text(BEFORE)
    return tables.PAGE


@pytest.mark.parametrize(
    ("command", "writes"),
    [
        ([SCRIPT], True),
        ([SCRIPT, "pymc", "--data", "folder"], True),
        ([SCRIPT, "--data=folder"], True),
        ([SCRIPT, "--data", "folder", "--size", "100"], False),
        ([SCRIPT, "--size=100"], False),
        ([pytest.__file__], False),
    ],
)
def test_only_a_full_run_writes_and_only_its_own_table(command, writes, page, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", command)
    tables.report("speed", "| time", "ours | 2 s", "peer |")
    assert TABLE in capsys.readouterr().out
    assert page.read_text() == (BEFORE.replace("| old |\n", f"\n{TABLE}\n") if writes else BEFORE)


def test_a_table_without_a_marker_is_refused(page, monkeypatch):
    monkeypatch.setattr(sys, "argv", [SCRIPT])
    with pytest.raises(ValueError, match="table: memory"):
        tables.report("memory", "peak", "1 GB")
    assert page.read_text() == BEFORE


def test_the_page_has_the_tables_of_the_scripts_and_no_others():
    text = tables.PAGE.read_text("utf-8")
    scripts = "".join(path.read_text("utf-8") for path in tables.HERE.glob("*.py"))
    marked = re.findall(r"<!-- table: (\S+) -->", text)
    assert sorted(marked) == sorted(re.findall(r'\breport\(\s*"(\S+)"', scripts))
    assert len(set(marked)) == len(marked) == text.count("\n| --- |")
