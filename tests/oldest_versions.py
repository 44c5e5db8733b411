"""Install the wheel with the oldest version that it allows of each dependency, and run the main commands."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CHECK = """
import pandas as pd, s3fs, sleepbatch, sleepbatch.reviewing.server
scored, staged = (pd.read_csv(f"{store}/report/nights.csv") for store in ("store", "staged"))
assert len(scored) == len(staged) == 4 and scored["spindle_density"].notna().all()
assert pd.read_csv("staged/report/metrics.csv")["kappa"][0] > 0.5
assert len(pd.read_excel("store/report/tables.xlsx", "nights", engine="calamine")) == 4
assert len(sleepbatch.open_table("store", "features").compute()) > 400
sleepbatch.open_night("staged", scored["recording"][0]).plot()
"""


def oldest_allowed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def check(folder):
    def run(*arguments):
        subprocess.run(list(map(str, arguments)), cwd=folder, check=True, timeout=900)

    pip, python = (sys.executable, "-m", "pip", "-q"), folder / "venv/bin/python"
    run(*pip, "wheel", "--no-deps", ROOT)
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    run(*pip, "--python", python, "install", "--no-compile", *folder.glob("*.whl"), *oldest_allowed())
    write = "from sleepbatch.commands.demo import *; write_cohort(Path('in'), 4, 1, 1)"
    run(python, "-c", write)
    for command in (
        "run --help",
        "inspect in",
        "run in --out store --workers 1 --set folds=2 --set params.num_iterations=5 --set pdf=true",
        "predict in --model store/model --out staged --workers 1 --set keep_channels=used",
        "status staged",
    ):
        run(folder / "venv/bin/sleepbatch", *command.split())
    run(python, "-c", CHECK)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch))
