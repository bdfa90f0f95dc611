"""Real multi-process clusters, on loopback."""

import os
import pickle
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask_jobqueue
import psutil
import pytest
from distributed import Client, LocalCluster

import hyperftir
from helpers import cli, contents, posix_only, process, wait_for
from hyperftir._jobs import executors
from hyperftir._jobs.jobqueue import SYSTEMS, JobQueue, gpu_of

SBATCH = """
import pathlib, subprocess, sys
folder, script = pathlib.Path(sys.argv[0]).parent, pathlib.Path(sys.argv[-1]).read_text()
if "-p closed" in script:
    sys.exit("sbatch: error: invalid partition specified: closed")
job = subprocess.Popen(["bash", "-c", script], start_new_session=True, stdin=subprocess.DEVNULL,
                       stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
(folder / f"{job.pid}.job").write_text(script)
print(f"Submitted batch job {job.pid}")
"""
SCANCEL = """
import os, pathlib, signal, sys
folder = pathlib.Path(sys.argv[0]).parent
if (folder / f"{sys.argv[-1]}.job").exists():
    (folder / f"{sys.argv[-1]}.cancelled").touch()
    os.killpg(int(sys.argv[-1]), signal.SIGKILL)
"""


@pytest.fixture
def undisturbed(mosaic, tmp_path):
    return contents(hyperftir.convert(mosaic, tmp_path / "undisturbed.zarr"))


@pytest.fixture(scope="module")
def cluster():
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **loopback) as running:
        yield running


def test_a_scheduler_gives_the_same_files_and_is_sent_only_paths(cluster, mosaic, undisturbed, tmp_path, monkeypatch):
    sizes, original = [], executors.Cluster.run

    def run(self, task, tiles, on_done):
        sizes.extend(len(pickle.dumps((task, tile))) for tile in tiles.values())
        original(self, task, tiles, on_done)

    monkeypatch.setattr(executors.Cluster, "run", run)
    assert cli("convert", mosaic, "-o", tmp_path / "out.zarr", "--scheduler", cluster.scheduler_address).exit_code == 0
    assert contents(tmp_path / "out.zarr") == undisturbed
    assert len(sizes) == 6 and max(sizes) < 4000


def test_finished_spectra_go_through_a_cluster(cluster, finished_spectra, tmp_path):
    there = hyperftir.convert(finished_spectra, tmp_path / "there.zarr", scheduler=cluster.scheduler_address)
    assert contents(there) == contents(hyperftir.convert(finished_spectra, tmp_path / "here.zarr", workers=1))


@posix_only
def test_the_active_client_survives_a_worker_that_is_killed_while_it_writes(cluster, mosaic, undisturbed, tmp_path):
    marker = tmp_path / "killed"

    def arm():
        from hyperftir._store import shard

        original = shard._checksum

        def checksum(data):
            with suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            return original(data)

        shard._checksum = checksum

    with Client(cluster) as client:
        client.run(arm)
        hyperftir.convert(mosaic, tmp_path / "out.zarr")
    assert marker.exists() and contents(tmp_path / "out.zarr") == undisturbed


def test_a_scheduler_address_that_makes_no_sense(mosaic, tmp_path):
    result = cli("convert", mosaic, "-o", tmp_path / "out.zarr", "--scheduler", "nonsense://127.0.0.1:1")
    assert result.exit_code == 1 and "No Dask scheduler answers" in result.stderr


def alive(group):
    def is_member(candidate):
        with suppress(psutil.Error, OSError):
            return os.getpgid(candidate.pid) == group and candidate.status() != psutil.STATUS_ZOMBIE

    return any(map(is_member, psutil.process_iter()))


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """A folder with stand-in commands that really start and stop the job script's workers."""
    folder = tmp_path / "slurm"
    folder.mkdir()
    for name, source in {"sbatch": SBATCH, "scancel": SCANCEL}.items():
        (folder / name).write_text(f"#!{sys.executable}{source}")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    yield folder
    for job in folder.glob("*.job"):
        if alive(int(job.stem)):
            os.killpg(int(job.stem), signal.SIGKILL)


def through_slurm(mosaic, output, *more):
    loopback = "lo" if sys.platform == "linux" else "lo0"
    return process(
        "-m",
        "hyperftir",
        "convert",
        mosaic,
        "-o",
        output,
        "--cluster",
        "slurm",
        "--interface",
        loopback,
        *more,
    )


@posix_only
def test_slurm_from_submission_to_cancellation(slurm, mosaic, undisturbed, tmp_path):
    result = through_slurm(
        mosaic,
        tmp_path / "out.zarr",
        "--jobs",
        1,
        "--queue",
        "gpu",
        "--walltime",
        "00:10:00",
        "--gpus",
        2,
        "--cores",
        2,
    )
    assert result.returncode == 0 and "Traceback" not in result.stderr, result.stderr
    assert contents(tmp_path / "out.zarr") == undisturbed
    (job,) = slurm.glob("*.job")
    for expected in ("#SBATCH -p gpu", "#SBATCH -t 00:10:00", "#SBATCH --gres=gpu:2", "--nworkers 2"):
        assert expected in job.read_text()
    assert job.with_suffix(".cancelled").exists()
    wait_for(lambda: not alive(int(job.stem)))


@posix_only
def test_a_job_that_reaches_its_wall_time_is_replaced(slurm, mosaic, undisturbed, tmp_path):
    def has_joined():
        with suppress(psutil.Error, StopIteration):
            job = psutil.Process(int(next(slurm.glob("*.job")).stem))
            return any(
                child.net_connections() and child.memory_info().rss > 120e6 for child in job.children(recursive=True)
            )

    with ThreadPoolExecutor() as pool:
        running = pool.submit(through_slurm, mosaic, tmp_path / "out.zarr", "--cores", 1)
        wait_for(has_joined)
        os.killpg(int(next(slurm.glob("*.job")).stem), signal.SIGKILL)
        assert running.result().returncode == 0, running.result().stderr
    assert len(list(slurm.glob("*.job"))) == 2 and contents(tmp_path / "out.zarr") == undisturbed


@posix_only
def test_a_refused_job_is_an_error_and_not_a_wait(slurm, mosaic, tmp_path):
    result = through_slurm(mosaic, tmp_path / "out.zarr", "--queue", "closed")
    assert result.returncode == 1 and "invalid partition" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("system", "gpus"),
    [("slurm", "--gres=gpu:2"), ("pbs", "ngpus=2"), ("lsf", '-gpu "num=2"'), ("sge", "-l gpu=2")],
)
def test_every_systems_job_script(system, gpus):
    settings = JobQueue(system, queue="long", account="lab7", walltime="02:30:00", cores=8, gpus=2).settings()
    settings |= {"use_stdin": False, "lsf_units": "mb"} if system == "lsf" else {}
    script = getattr(dask_jobqueue, SYSTEMS[system][0]).job_cls("tcp://127.0.0.1:1", "job", **settings).job_script()
    assert all(expected in script for expected in (gpus, "long", "lab7", "02:30", "--nthreads 4", "--nworkers 2"))
    assert [gpu_of(f"SLURMCluster-7-{n}", 2) for n in (0, 1)] == [0, 1] and gpu_of("SLURMCluster-7", 1) == 0


@pytest.mark.parametrize("option", ["--queue", "--account", "--walltime", "--memory", "--interface"])
@pytest.mark.parametrize("text", ["a\necho hello", "$(echo hello)", "a b", "1\n"])
def test_text_never_becomes_code_in_a_job_script(mosaic, tmp_path, option, text):
    result = cli("convert", mosaic, "-o", tmp_path / "out.zarr", "--cluster", "slurm", option, text)
    assert result.exit_code == 2 and "cannot go into a job script" in result.stderr
