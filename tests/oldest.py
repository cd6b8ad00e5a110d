"""Print every lower bound in pyproject.toml as an exact version, for pip's `--constraint`."""

import re
from pathlib import Path

if __name__ == "__main__":
    bounds = re.findall(r'"([\w-]+)>=([\d.]+)"', Path("pyproject.toml").read_text())
    print(*(f"{name}=={version}" for name, version in dict(bounds).items()), sep="\n")
