"""Print the requirements of the package and of the given extras, pinned at their lower bounds."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
groups = [project["dependencies"], *(project["optional-dependencies"][e] for e in sys.argv[1:])]
for requirement in (requirement for group in groups for requirement in group):
    if requirement.startswith(f"{project['name']}["):
        continue
    if not (found := re.fullmatch(r"([\w.\[\],-]+)>=([\d.]+)(?:,<[\d.]+)?(;.*)?", requirement)):
        sys.exit(f"{requirement!r} has no plain lower bound. Write it as name>=version.")
    print(found.expand(r"\1==\2\3"))
