"""On a real Grid Engine, which .ci/gridengine starts. These never run on a cluster that merely happens to be there."""

import os
import re
import subprocess

import pytest

import hyperftir
from helpers import contents, process, wait_for

pytestmark = pytest.mark.skipif(not os.environ.get("HYPERFTIR_GRID_ENGINE"), reason="run .ci/gridengine for these")


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


def convert(mosaic, folder, *options):
    where = ("--cluster", "sge", "--interface", "lo", "--jobs", 1)
    return process("-m", "hyperftir", "convert", mosaic, "-o", folder / "out.zarr", *where, *options, cwd=folder)


def test_a_job_gets_its_cores_memory_and_days_and_gives_the_same_files(mosaic, tmp_path):
    result = convert(mosaic, tmp_path, "--cores", 2, "--memory", "1GiB", "--walltime", "1-02:00:00")
    assert result.returncode == 0, result.stderr
    assert contents(tmp_path / "out.zarr") == contents(hyperftir.convert(mosaic, tmp_path / "here.zarr"))
    (job,) = re.findall(r"Submitted job (\d+)", result.stderr)
    wait_for(lambda: not ask("qstat") and "granted_pe" in ask("qacct", "-j", job))
    account = ask("qacct", "-j", job)
    for expected in (r"granted_pe +threads", r"slots +2", r"h_rt=93600", r"mem_free=(1024M|1G)"):
        assert re.search(expected, account), account


def test_a_refusal_names_the_option(mosaic, tmp_path):
    result = convert(mosaic, tmp_path, "--cores", 2, "--queue", "closed")
    assert result.returncode == 1 and "unknown queue" in result.stderr and "--queue" in result.stderr
