"""The benchmarks call the package's insides, so a change there can break them. No time is judged here."""

import os
import subprocess
import sys

import pytest
from builders import DATA, ROOT

FOLDER = ROOT / "benchmarks"
# This one needs lunapi, which is under the GPL. It imports nothing of ours.
NEEDS_LUNA = "luna_script"


def python_in_benchmarks(code):
    environment = os.environ | {"SLEEPBATCH_DATA": str(DATA.resolve())}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=FOLDER, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_every_benchmark_imports_and_a_feature_row_agrees_with_its_baseline(data):
    names = sorted(path.stem for path in FOLDER.glob("*.py") if path.stem != NEEDS_LUNA)
    printed = python_in_benchmarks(
        f"import {', '.join(names)}; kernels.paper('qureshi2018', kernels.qureshi, 20)\n"
        "((_, *night),) = measures.nights_of(measures.DATA / 'five-stages')\n"
        "print(set(measures.measured(*night, measures.load_job(None, {}))['detections']['type'].to_pylist()))"
    )
    assert "100.00% of values agree" in printed and "'spindle'" in printed
