"""On a real SLURM, which .ci/slurm starts. These never run on a cluster that merely happens to be there."""

import ipaddress
import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from collections import Counter
from contextlib import suppress

import psutil
import pytest

import hyperftir
from helpers import ROOT, SMALL, contents, wait_for
from hyperftir.simulate import Mosaic

pytestmark = pytest.mark.skipif(not os.environ.get("HYPERFTIR_SLURM"), reason="run .ci/slurm for these")
# Loaded by each worker: it notes every tile that is begun, and makes it slow.
SLOW = """
import os, time
from hyperftir._jobs.tasks import TileTask
def slow(self, place, *arguments, original=TileTask.__call__):
    with open({log!r}, "a") as file:
        print(os.environ["SLURM_JOB_ID"], os.getpid(), self.store.parents[1].name, *place, sep=",", file=file)
    time.sleep({seconds})
    return original(self, place, *arguments)
if TileTask.__call__.__name__ != "slow":  # Dask loads this twice
    TileTask.__call__ = slow
"""


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


class Run:
    """`convert --cluster slurm`, in the background and in a folder of its own."""

    def __init__(self, folder):
        self.folder, self.process, self.output = folder, None, folder / "out.zarr"

    def slow(self, seconds):
        (self.folder / "slow.py").write_text(SLOW.format(log=str(self.folder / "tiles.log"), seconds=seconds))
        return self.folder / "slow.py"

    def start(self, source, *options, seconds=0, command="convert", **site):
        site = {"worker-extra-args": ["--preload", str(self.slow(seconds))], **site}
        (self.folder / "dask.json").write_text(json.dumps({"jobqueue": {"slurm": site}}))
        arguments = [command, source, "-o", self.output, "--cluster", "slurm", "--interface", "lo", "--cores", 1]
        with (self.folder / "said").open("w") as said:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "hyperftir", *map(str, (*arguments, *options))],
                cwd=self.folder,
                stdout=said,
                stderr=said,
                env=os.environ | {"DASK_CONFIG": str(self.folder / "dask.json")},
                preexec_fn=lambda: [signal.signal(n, signal.SIG_DFL) for n in (signal.SIGINT, signal.SIGHUP)],
            )

    @property
    def said(self):
        return (self.folder / "said").read_text()

    @property
    def jobs(self):
        return re.findall(r"Submitted job (\d+)", self.said)

    @property
    def tiles(self):
        """Job, process, folder, row and column of each tile that was begun."""
        log = self.folder / "tiles.log"
        return [tuple(line.split(",")) for line in log.read_text().splitlines()] if log.exists() else []

    def ends(self, status, seconds=120):
        assert self.process.wait(seconds) == status and "Traceback" not in self.said, self.said
        wait_for(lambda: not set(self.jobs) & set(slurm("squeue", "-h", "-o", "%i").split()), 30)


@pytest.fixture
def run(tmp_path):
    yield (running := Run(tmp_path))
    if running.process and running.process.poll() is None:
        running.process.terminate()
        running.process.wait(30)


def test_a_run_over_three_wall_times_does_each_tile_once(run, tmp_path):
    header = Mosaic(**SMALL | {"tiles": (10, 9), "tile_size": 2}).write(tmp_path / "slide")
    # SLURM ends a job 60 to 90 seconds after it starts, so these three minutes need at least three.
    run.start(header, "--walltime", "00:01:00", seconds=2)
    run.ends(0, 600)
    jobs, again = {job for job, *_ in run.tiles}, len(run.tiles) - len({tile[3:] for tile in run.tiles})
    assert (
        len(jobs) >= 3
        and again <= 2 * (len(jobs) - 1)
        and "TIMEOUT" in run.said + slurm("squeue", "-t", "all", "-o", "%T")
    )
    assert contents(run.output) == contents(hyperftir.convert(header, tmp_path / "here.zarr"))


def test_a_cancelled_job_of_several_workers_is_replaced(run, mosaic, tmp_path):
    run.start(mosaic, "--gpus", 2, "--cores", 2, seconds=3)
    wait_for(lambda: len(run.tiles) >= 3)
    slurm("scancel", run.jobs[0])
    run.ends(0)
    assert len(run.jobs) == 2 and f"Job {run.jobs[0]} has ended" in run.said and "2 worker(s)" in run.said
    assert contents(run.output) == contents(hyperftir.convert(mosaic, tmp_path / "here.zarr"))


def test_a_pending_job_is_shown_and_replaced_and_a_refused_replacement_stops_the_run(run, mosaic):
    run.start(mosaic, "--queue", "closing", **{"job-extra-directives": ["--begin=now+1hour"]})
    for number in range(2):
        wait_for(lambda n=number: len(run.jobs) > n and f"job {run.jobs[n]} is PENDING (BeginTime)" in run.said)
        if number:
            slurm("scontrol", "update", "PartitionName=closing", "State=DRAIN")
        slurm("scancel", run.jobs[number])
    run.ends(1)
    assert "refused a job" in run.said and "--queue" in run.said


def test_jobs_that_die_at_once_stop_the_run_with_the_end_of_their_log(run, mosaic):
    run.start(mosaic, **{"job-script-prologue": ["set -e", "module load python/9"]})
    run.ends(1)
    assert len(run.jobs) == 3 and re.search(r"\| .*module: command not found", run.said)


@pytest.mark.parametrize(
    ("options", "cause", "blamed"),
    [
        (("--walltime", "09:00:00"), r"Job \d+ can never start.*Partition(TimeLimit|Config)", "--walltime"),
        (("--cores", 64, "--memory", "8GB"), r"PartitionConfig|refused", "--cores"),
        (("--memory", "900GB"), "refused", "Check --memory"),
        (("--gpus", 4, "--cores", 4), "refused", "--gpus"),
    ],
)
def test_a_job_that_cannot_start_is_explained(run, mosaic, options, cause, blamed):
    run.start(mosaic, *options)
    run.ends(1)
    assert re.search(cause, run.said) and blamed in run.said


@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
@pytest.mark.parametrize("batch", [False, True])
def test_a_signal_exits_1_and_empties_the_queue(run, mosaic, name, batch):
    run.output = run.folder / "cubes" if batch else run.output
    run.start(mosaic.parent, seconds=2)
    wait_for(lambda: len(run.tiles) >= 2)
    run.process.send_signal(getattr(signal, name))
    run.ends(1)
    assert "Stopped" in run.said and not list(run.folder.glob("**/*.zarr"))


def test_nothing_listens_beyond_loopback_and_the_sites_port_is_used(run, mosaic):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    run.start(mosaic, seconds=1, command="ingest", **{"scheduler-options": {"port": port}})
    wait_for(lambda: run.tiles)
    worker = psutil.Process(int(run.tiles[0][1]))
    processes = {"scheduler": psutil.Process(run.process.pid), "worker": worker, "nanny": worker.parent()}
    listening = {name: [c.laddr for c in p.net_connections() if c.status == "LISTEN"] for name, p in processes.items()}
    assert all(listening.values()) and port in [address.port for address in listening["scheduler"]]
    assert all(ipaddress.ip_address(address.ip).is_loopback for found in listening.values() for address in found)
    run.ends(0)
    hyperftir.verify(run.output)


def test_the_manuals_job_array_with_one_member_killed(run, mosaic, tmp_path):
    for number in range(4):
        shutil.copytree(mosaic.parent, mosaic.parents[1] / f"copy {number}")
    (script,) = re.findall(
        r"```bash\n(#!/bin/bash\n#SBATCH --array.*?)```", (ROOT / "docs/clusters.md").read_text(), re.S
    )
    slowed = f"exec(open({str(run.slow(1))!r}).read()); from hyperftir._cli.main import main; main()"
    for old, new in {
        r"source .*": "",
        r"--array=\S+": "--array=1-3",
        r"--time=\S+": "--time=10",
        r"--cpus-per-task=\S+": "--cpus-per-task=1",
        r"hyperftir convert .*": shlex.join(
            [sys.executable, "-c", slowed, "convert", str(mosaic.parents[1]), "-o", "cubes"]
        ),
    }.items():
        script = re.sub(old, lambda _, new=new: new, script)
    (tmp_path / "array.sh").write_text(script)
    array = slurm("sbatch", "--parsable", "--chdir", str(tmp_path), str(tmp_path / "array.sh")).strip()
    wait_for(lambda: len({job for job, *_ in run.tiles}) == 3)
    with suppress(ProcessLookupError):
        os.kill(int(run.tiles[-1][1]), signal.SIGKILL)
    wait_for(lambda: not slurm("squeue", "-h", "-j", array, "-t", "PD,R,CG"))
    assert Counter(slurm("squeue", "-h", "-r", "-j", array, "-t", "all", "-o", "%T").split()) == {
        "COMPLETED": 2,
        "FAILED": 1,
    }
    assert len(run.tiles) - len({tile[2:] for tile in run.tiles}) <= 1
    hyperftir.convert_batch(mosaic.parents[1], tmp_path / "here")
    assert contents(tmp_path / "cubes") == contents(tmp_path / "here")
