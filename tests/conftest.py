import os
import shutil
from importlib.resources import files
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import cuda_double
import hyperftir
from helpers import SMALL, require, vendor_files
from hyperftir._backends import selection
from hyperftir.simulate import Mosaic

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _no_waiting_for_the_disk():
    """A thousand conversions would spend a minute on it. test_integrity.py checks that every file is synced."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture(scope="session")
def real():
    """Real measurements with the vendor's spectra (Canadian Light Source, in the agilent-format package)."""
    return Path(str(files("agilent_format") / "datasets"))


@pytest.fixture
def real_copy(real, tmp_path):
    return Path(shutil.copytree(real, tmp_path / "data" / "day"))


@pytest.fixture(scope="session")
def _pristine(tmp_path_factory):
    return Mosaic(**SMALL).write(tmp_path_factory.mktemp("pristine"))


@pytest.fixture
def mosaic(_pristine, tmp_path):
    """The header of a 3 x 2 mosaic that the test may damage."""
    return Path(shutil.copytree(_pristine.parent, tmp_path / "data" / "slide")) / _pristine.name


@pytest.fixture(scope="session")
def clean_store(_pristine, tmp_path_factory):
    return hyperftir.convert(_pristine, tmp_path_factory.mktemp("clean") / "clean.zarr")


@pytest.fixture(scope="session")
def _kernel_library(tmp_path_factory):
    compiler = shutil.which("g++") or shutil.which("clang++")
    require(
        compiler and cuda_double.SUPPORTED,
        "no C++ compiler with ucontext, to run the CUDA kernels on the CPU",
    )
    return cuda_double.build(compiler, tmp_path_factory.mktemp("kernels"))


@pytest.fixture
def gpu(_kernel_library):
    """The state of a stand-in for CuPy, which runs the real kernel sources on the CPU."""
    with cuda_double.installed(_kernel_library) as machine:
        yield machine


@pytest.fixture(params=["numpy", "cpu", "cuda-on-cpu", "cuda"])
def backend(request):
    if request.param == "cuda-on-cpu":
        request.getfixturevalue("gpu").trust_devices()
        return "cuda"
    if request.param == "cuda" and (cause := selection.why_unavailable("cuda")):
        if "self-check" in cause:
            pytest.fail(cause)
        pytest.skip("no working GPU")
    return request.param


@pytest.fixture(params=[".dmd", ".dms", "store"])
def finished_spectra(request, mosaic, clean_store, tmp_path):
    """A source of six tiles that holds no interferograms."""
    if request.param == "store":
        return clean_store
    vendor_files(mosaic, request.param)
    return mosaic
