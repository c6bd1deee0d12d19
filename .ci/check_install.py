"""Install a built wheel, then the repository's git URL, and run each outside the checkout.

Each goes into a new environment that sees torch, numpy, scipy and their own requirements, and
nothing else. Those are links into the running environment, so torch is not installed again.
"""

from __future__ import annotations

import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
REQUIRED = ("torch", "numpy", "scipy")
USE = """
import importlib.util, pathlib, sys
import numpy as np
import torchdp

home = pathlib.Path(torchdp.__file__).parent
assert home.is_relative_to(sys.prefix), home
assert (home / "py.typed").exists()
for asset in ("page.html", "page.css", "map.js", "panel.js"):
    assert (home / "plot" / "assets" / asset).exists(), asset
for extra in ("sklearn", "matplotlib", "pandas", "pyarrow", "tqdm", "diptest", "tests", "bench"):
    assert importlib.util.find_spec(extra) is None, extra

rng = np.random.default_rng(0)
x = np.concatenate([rng.normal(center, 1, (60, 4)) for center in (0, 20, 40)])
for method in (torchdp.stclu, torchdp.gmeans, torchdp.ldps_means):
    assert method(x).n_clusters == 3, method
assert len(torchdp.describe(torchdp.stclu(x)).names) == 3
assert len(torchdp.dlcc(x).labels) == len(x)
torchdp.dpc(x, n_clusters=3).save("model")
np.save("x.npy", x)
"""


def run(*command: str | Path, cwd: Path = ROOT) -> None:
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(command, cwd=cwd, env=env, check=True)


def link_required(folder: Path) -> None:
    """Link the required packages, and all that they require in turn, into `folder`."""
    waiting, seen = [Requirement(name) for name in REQUIRED], set()
    while waiting:
        wanted = waiting.pop()
        if str(wanted) in seen:
            continue
        seen.add(str(wanted))
        package = metadata.distribution(wanted.name)
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (folder / top).exists():
                (folder / top).symlink_to(package.locate_file(top))
        for need in map(Requirement, package.requires or ()):
            extras = ("", *wanted.extras)
            if not need.marker or any(need.marker.evaluate({"extra": each}) for each in extras):
                waiting.append(need)


def check(source: str, folder: Path) -> None:
    print(f"Installing {source}", flush=True)
    home = folder / "env"
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": str(home)}))
    link_required(site)
    before = set(site.glob("*.dist-info"))
    run(sys.executable, "-m", "pip", "--python", home / "bin/python", "install", "-q", source)
    added = [path.name.partition("-")[0] for path in set(site.glob("*.dist-info")) - before]
    if added != ["torchdp"]:
        raise SystemExit(f"Expected pip to add torchdp alone, but it added {added}.")
    run(home / "bin/python", "-c", USE, cwd=folder)
    run(home / "bin/torchdp", "predict", "model", "x.npy", "--out", "labels.csv", cwd=folder)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        run(sys.executable, "-m", "build", "--quiet", "--outdir", scratch / "dist")
        (wheel,) = scratch.glob("dist/*.whl")
        check(str(wheel), scratch / "wheel")
        check(f"git+{ROOT.as_uri()}", scratch / "git")
    print("The wheel and the git URL both install and run.")


if __name__ == "__main__":
    main()
