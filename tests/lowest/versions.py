"""Prints the lowest version of each dependency that users get, for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
extras = (lines for name, lines in project["optional-dependencies"].items() if name != "dev")
for lines in (project["dependencies"], *extras):
    for line in lines:
        if not line.startswith("wavetag["):
            print("{}=={}".format(*re.match(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)", line).groups()))
