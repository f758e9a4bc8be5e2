"""The source archive and the wheel, away from the checkout."""

import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from support.running import ROOT, environment, finish, flags, launch, rows, write_config
from support.systems import CHEAP

pytestmark = pytest.mark.slow


def test_a_wheel_that_is_built_from_the_source_archive_holds_everything_and_runs():
    shutil.copytree(
        ROOT / "lightning_oqs",
        "source/lightning_oqs",
        ignore=shutil.ignore_patterns("*.so", "__pycache__"),
    )
    for name in ("setup.py", "setup.cfg", "pyproject.toml", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, "source")
    wanted = {str(path.relative_to("source")) for path in Path("source/lightning_oqs").rglob("*.*")}
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", "source"]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = Path("dist").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("installed")
        held = set(archive.namelist())
    assert {name for name in wanted - held if not name.endswith((".c", ".h"))} == set()
    kernel = (
        f"lightning_oqs/networks/kernel/_kernel_default{sysconfig.get_config_var('EXT_SUFFIX')}"
    )
    assert kernel in held

    variables = environment(PYTHONPATH=Path("installed").absolute())
    where = [sys.executable, "-c", "import lightning_oqs; print(lightning_oqs.__file__)"]
    assert "installed" in subprocess.check_output(where, env=variables, text=True)
    config = write_config(time={"end": 0.04, "step": 0.04}, **CHEAP)
    assert "kernel" not in finish(launch(flags(config), env=variables))
    assert len(rows()) == 2
