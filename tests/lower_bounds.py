"""Print constraints for pip that hold each of the users' dependencies at its lower bound."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("plot", "netcdf", "nutpie", "dask")


def requirements():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    return [*project["dependencies"], *(x for extra in EXTRAS for x in extras[extra])]


if __name__ == "__main__":
    for requirement in requirements():
        print(re.sub(r"\[.*\]", "", requirement).replace(">=", "==", 1))
