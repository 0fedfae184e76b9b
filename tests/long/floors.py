"""Prints pip constraints that hold each dependency at the floor that pyproject.toml declares."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for requirement in group:
            if floor := re.match(r"([\w.-]+)>=([\w.]+)", requirement):
                print(f"{floor[1]}=={floor[2]}")
