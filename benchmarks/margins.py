"""How safely the statistical tests pass: `python benchmarks/margins.py [PYTEST ARGUMENTS]`.

Every test marked `statistical` runs with ten seeds on each build of the kernel, two runs at a time.
A check's margin is the factor by which it passed. The script fails if a test does, or if a margin
is below the one that the check asks for. An interrupted script goes on where it was; to measure
some tests again after changing them, select them, as in `-k singlets`.
"""

import hashlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from common import ROOT, STORE, print_header, print_row

from lightning_oqs.networks.kernel import bridge

SEEDS = range(10)
BUILDS = list(bridge.builds())
FOLDER = STORE / "margins"
SHOWN = 10


def run(build, seed, selection):
    """Whether the tests passed. ATEN_CPU_CAPABILITY chooses torch's kernels, and so ours."""
    sources = b"".join(path.read_bytes() for path in sorted((ROOT / "tests").rglob("*.py")))
    tag = hashlib.sha1(repr(selection).encode() + (sources if selection else b"")).hexdigest()[:8]
    done = FOLDER / f"{build}-{seed}-{tag}.jsonl"
    if done.exists():
        return True
    partial, log = done.with_suffix(".partial"), done.with_suffix(".log")
    partial.write_text("")
    variables = {"ATEN_CPU_CAPABILITY": build, "TEST_SEED": str(seed), "TEST_MARGINS": str(partial)}
    marks = "statistical" if build == BUILDS[0] else "statistical and not no_kernel"
    command = [sys.executable, "-m", "pytest", "-n0", "-m", marks, *selection]
    with log.open("w") as file:
        status = subprocess.call(
            command, cwd=ROOT, env=os.environ | variables, stdout=file, stderr=file
        )
    status = 0 if status == pytest.ExitCode.NO_TESTS_COLLECTED else status
    partial.replace(done if status == 0 else done.with_suffix(".failed"))
    if status:
        print(f"Seed {seed} fails on {build}; see {log}", flush=True)
    return status == 0


def least_margins():
    """For each check, its least margin and the one it asks for, from each run's newest record."""
    newest = {}
    records = [*FOLDER.glob("*.jsonl"), *FOLDER.glob("*.failed")]
    for path in sorted(records, key=lambda path: path.stat().st_mtime):
        by_test = {}
        for line in path.read_text().splitlines():
            test, name, found, wanted = json.loads(line)
            by_test.setdefault((test, path.stem.rpartition("-")[0]), []).append(
                (name, found, wanted)
            )
        newest |= by_test
    least = {}
    for (test, _), checks in newest.items():
        for name, found, wanted in checks:
            key = test.rpartition("::")[2], name
            least[key] = min(least.get(key, (found, wanted)), (found, wanted))
    return least


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    runs = [(build, seed, sys.argv[1:]) for build in BUILDS for seed in SEEDS]
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(lambda arguments: run(*arguments), runs))
    ranked = sorted(least_margins().items(), key=lambda item: item[1][0] / item[1][1])
    print_header("Test", "Check", "Least margin", "Wanted")
    for (test, name), (found, wanted) in ranked[:SHOWN]:
        print_row(test, name, f"{found:.2f}", wanted)
    print(f"\n{len(ranked)} checks, on the builds {', '.join(BUILDS)}")
    sys.exit(not all(passed) or any(found < wanted for _, (found, wanted) in ranked))
