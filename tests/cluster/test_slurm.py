"""The manual's recipe on a real SLURM of one node.

SLURM listens on every interface, so it runs in a network namespace that has only loopback.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import knocking
import pandas as pd
import psutil
import pytest
from builders import QUICK, QUICK_FLAGS, command, table, wait_until

pytestmark = pytest.mark.page(drawn=False)

PROGRAMS = ["unshare", "nsenter", "ip", "munged", "slurmctld", "slurmd", "sbatch"]
PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
"""
# Without a second address, SLURM cannot resolve 127.0.0.1.
START = """
set -e
ip link set lo up
ip address add 127.0.0.2/8 dev lo
munged -F -f --key-file munge.key --socket "$PWD/munge.socket" --pid-file munge.pid --seed-file munge.seed &
while [ ! -S munge.socket ]; do sleep 0.1; done
slurmctld -D &
slurmd -D &
wait
"""


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Gives a function that starts a command where it can reach SLURM."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        pytest.skip(f"SLURM cannot start without {', '.join(missing)}")
    isolated = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    if os.geteuid() or subprocess.run([*isolated, "true"], capture_output=True, check=False).returncode:
        pytest.skip("SLURM needs root, and the right to make a network namespace")
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(host=socket.gethostname().split(".")[0], folder=folder)
    )
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    environment = os.environ | {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}
    # A job that has lost its workers is replaced after this time.
    environment["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "1s"
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(
            [*isolated, "sh", "-c", START], cwd=folder, env=environment, stdout=log, stderr=log
        ) as daemons,
    ):

        def start(*arguments):
            inside = ["nsenter", f"--net=/proc/{daemons.pid}/ns/net", *map(str, arguments)]
            return subprocess.Popen(
                inside,
                cwd=folder,
                env=environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )

        try:
            wait_until(lambda: psutil.Process(daemons.pid).children())
            deadline = time.monotonic() + 60
            while "idle" not in output_of(start("sinfo")):
                assert time.monotonic() < deadline, (folder / "log").read_text()
                time.sleep(0.3)
            yield start
        finally:
            daemons.kill()


def output_of(process):
    with process:
        try:
            return process.communicate(timeout=400)[0]
        finally:
            process.kill()


def write_job(path, extra=""):
    """The manual's recipe, on loopback, and with a shorter wait."""
    manual = (Path(__file__).parents[2] / "docs/cluster.md").read_text()
    recipe = re.search(r"\[cluster\]  # SLURM[^`]*", manual)[0].replace("3600", "120")
    loopback = json.dumps(["--host", "127.0.0.1"])
    recipe = recipe.replace('worker_extra_args = ["', f'worker_extra_args = {loopback[:-1]}, "')
    path.write_text(f'{recipe}{extra}\nscheduler_options = {{ host = "127.0.0.1" }}\n')
    return path


@pytest.mark.page(drawn=True)
@pytest.mark.slow
def test_ucddb_with_a_cancelled_job_gives_the_local_predictions(data, slurm, run, tmp_path):
    job, out = write_job(tmp_path / "slurm.toml"), tmp_path / "store"
    process = slurm(*command("run", data / "ucddb", "--out", out, "--job", job, *QUICK_FLAGS))
    wait_until(lambda: len(list(out.glob("features/*/*/*"))) > 3 or process.poll() is not None)
    running = output_of(slurm("squeue", "--noheader", "--states=running", "--format=%i")).split()
    output_of(slurm("scancel", *running[:1]))
    output = output_of(process)
    assert process.returncode == 0 and "Traceback" not in output, output
    assert "Asking for 4 workers" in output and "Replacing 1 job" in output, output
    local = run(data / "ucddb", tmp_path / "local", **QUICK)
    pd.testing.assert_frame_equal(
        table(out, "predictions"), table(local.store, "predictions"), check_exact=True
    )
    assert (out / "report/index.html").exists()
    wait_until(lambda: not output_of(slurm("squeue", "--noheader")))


@pytest.mark.parametrize("extra", ["", "n_workers = 2"])
@pytest.mark.slow
def test_a_job_that_sbatch_refuses_gives_its_message(cohort, slurm, tmp_path, extra):
    job = write_job(tmp_path / "slurm.toml", f'queue = "nowhere"\n{extra}')
    process = slurm(*command("convert", cohort, "--out", tmp_path / "store", "--job", job))
    output = output_of(process)
    assert (process.returncode, "invalid partition" in output, "Traceback" in output) == (1, True, False), (
        output
    )


def test_a_client_without_the_keys_is_refused(slurm, tmp_path):
    """The probe starts the cluster as a run does, and knocks only at that cluster's own ports."""
    job = write_job(tmp_path / "slurm.toml")
    output = output_of(slurm(sys.executable, knocking.__file__, job))
    assert json.loads(output.splitlines()[-1]) == knocking.CLOSED, output
