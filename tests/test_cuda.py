"""The CUDA host code, driven through the stand-in for CuPy, and the kernels through NVIDIA's compilers."""

import ctypes
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import hyperftir
from helpers import burst, cli, cube, require, traces
from hyperftir._backends import selection
from hyperftir._backends.cuda import devices, sources

ARCHITECTURES = {12: (50, 52, 60, 61, 70, 75, 80, 86, 89, 90, 100, 120), 13: (75, 80, 86, 89, 90, 100, 120)}


@pytest.fixture
def pair():
    depth = np.random.default_rng(0).uniform(0, 1, (7, 40))
    return traces(burst(200, 50.4, depth), 50), traces(burst(200, 50 + depth / 4), 50)


def absorbance(sample, background, **options):
    return hyperftir.to_spectra(sample, background, wavenumber_range=(900, 3100), **options)


def assert_right(result, pair):
    assert result.attrs["backend"] == "cuda"
    expected = absorbance(*pair, backend="numpy")
    np.testing.assert_allclose(result.absorbance, expected.absorbance, rtol=0, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("major", ARCHITECTURES)
def test_every_kernel_compiles_with_nvrtc(major):
    folder = os.environ.get("HYPERFTIR_NVRTC")
    found = sorted(Path(folder).rglob(f"libnvrtc.so.{major}")) if folder else []
    require(found, f"NVRTC {major} is not under HYPERFTIR_NVRTC")
    ctypes.CDLL(str(next(found[0].parent.glob(f"libnvrtc-builtins.so.{major}*"))))
    nvrtc = ctypes.CDLL(str(found[0]))
    for name in sources.KERNELS:
        for architecture in ARCHITECTURES[major]:
            # CuPy adds -ftz and the architecture to the options that it is given.
            options = [option.encode() for option in (*sources.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}")]
            program, size = ctypes.c_void_p(), ctypes.c_size_t()
            assert (
                nvrtc.nvrtcCreateProgram(ctypes.byref(program), sources.source(name).encode(), None, 0, None, None) == 0
            )
            status = nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
            nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
            log = ctypes.create_string_buffer(size.value)
            nvrtc.nvrtcGetProgramLog(program, log)
            assert status == 0 and f"{name}.cu".encode() not in log.value, log.value.decode()
            assert nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size)) == 0 and size.value > 1000
            nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


@pytest.mark.skipif(not shutil.which("nvcc"), reason="no nvcc")
@pytest.mark.parametrize("name", sources.KERNELS)
def test_each_kernel_file_compiles_alone_with_nvcc(name, tmp_path):
    subprocess.run(
        ["nvcc", "-cubin", "-arch=sm_80", sources.source_path(name), "-o", tmp_path / "out.cubin"], check=True
    )
    assert name.encode() in (tmp_path / "out.cubin").read_bytes()


def test_the_stand_in_rejects_what_cupy_would_misread(gpu):
    kernel = gpu.raw_module(code=sources.source("prepare"), options=()).get_function("prepare")
    good = [*(gpu.empty((64, 64), np.float32) for _ in range(4)), *np.int32([8, 4, 8, 1, 0, 0, 6, 0, 0])]
    mistakes = {
        "arguments for": good[:-1],
        "int passed as int32": [*good[:-1], 0],
        "int64 passed as int32": [*good[:-1], np.int64(0)],
        "float64 passed as float32": [gpu.empty(64, np.float64), *good[1:]],
        "non-contiguous": [good[0][:, ::2], *good[1:]],
        "ndarray passed as float32": [np.zeros(64, np.float32), *good[1:]],
    }
    for message, arguments in mistakes.items():
        with pytest.raises(TypeError, match=message):
            kernel((1, 1), sources.BLOCK, arguments)
    kernel((1, 1), sources.BLOCK, [*good[:3], gpu.empty(31, np.float32), *good[4:]])
    with pytest.raises(AssertionError, match="out of bounds"):
        gpu.current_stream().synchronize()


def test_auto_takes_a_gpu_that_passes_its_check(gpu, pair):
    assert_right(absorbance(*pair), pair)


@pytest.mark.parametrize(
    ("attribute", "value", "cause"),
    [
        ("driver_error", "cudaErrorInsufficientDriver", "InsufficientDriver"),
        ("devices", 0, "no CUDA device"),
        ("largest_allocation", 0, "Out of memory"),
        ("wrong_devices", {0}, "failed its self-check"),
    ],
)
def test_a_broken_gpu_is_explained_by_auto_and_refused_by_cuda(gpu, mosaic, tmp_path, attribute, value, cause):
    setattr(gpu, attribute, value)
    refused = cli("convert", mosaic, "-o", tmp_path / "out" / "a.zarr", "--backend", "cuda")
    assert refused.exit_code == 1 and cause in refused.stderr and "hyperftir[cuda12]" in refused.stderr
    assert not (tmp_path / "out").exists()
    fallen_back = cli("convert", mosaic, "-o", tmp_path / "b.zarr")
    assert fallen_back.exit_code == 0 and cause in fallen_back.stderr
    assert "cpu backend" in cli("info", tmp_path / "b.zarr").stdout


def test_batches_are_sized_from_free_memory(gpu, pair):
    gpu.trust_devices()
    gpu.free_memory = 1_000_000
    assert_right(absorbance(*pair, backend="cuda"), pair)
    assert max(gpu.batches) == 32


def test_batches_halve_when_memory_runs_out(gpu, pair):
    gpu.trust_devices()
    gpu.largest_allocation = 200_000
    assert_right(absorbance(*pair, backend="cuda"), pair)
    assert max(gpu.batches) == 40
    gpu.largest_allocation = 100
    with pytest.raises(hyperftir.HyperftirError, match="too little free memory"):
        absorbance(*pair, backend="cuda")


@pytest.mark.parametrize("workers", [1, 4])
def test_tiles_spread_over_gpus_that_each_get_the_background_once(gpu, mosaic, clean_store, tmp_path, workers):
    gpu.trust_devices()
    gpu.devices = 2
    store = hyperftir.convert(mosaic, tmp_path / "out.zarr", backend="cuda", workers=workers)
    np.testing.assert_allclose(cube(store), cube(clean_store), rtol=0, atol=1e-5)
    assert set(gpu.launches) == {0, 1}
    # The windows, the single beam and the centreburst; and once, the windows for the background itself
    assert sorted(gpu.uploads.values()) == [3, 4]


def test_a_faulty_gpu_is_left_out_and_a_worker_keeps_to_its_own(gpu, pair):
    gpu.devices, gpu.wrong_devices = 3, {0}
    assert selection.why_unavailable("cuda") is None
    gpu.launches.clear()
    assert_right(absorbance(*pair), pair)
    assert set(gpu.launches) == {1, 2}
    devices.restrict_to(2)
    assert devices.candidates() == [2]


@pytest.mark.parametrize("phase", ["mertz", "forman"])
def test_a_device_array_stays_on_its_device(gpu, pair, phase):
    gpu.trust_devices()
    gpu.devices = 2
    sample, background = pair
    with gpu.Device(1):
        resident = sample.copy(data=gpu.asarray(sample.values))
    result = hyperftir.to_spectra(resident, quantity="single-beam", phase=phase)
    assert {array.data.device.id for array in result.values()} == {1}
    assert (gpu.downloads == 1) == (phase == "mertz")  # the map of flags, for its warnings
    ratio = absorbance(resident, background, phase=phase).absorbance.data
    with gpu.Device(1):
        np.testing.assert_allclose(ratio.get(), absorbance(*pair, phase=phase, backend="numpy").absorbance, atol=1e-5)


def test_doctor_reports_every_backend(gpu, monkeypatch):
    monkeypatch.setattr("hyperftir._backends.self_check._TIMED_STRIP", (1, 16))
    result = cli("doctor")
    assert result.exit_code == 0 and "Stand-in, compute capability 8.0" in result.stdout
    assert result.stdout.count("absorbance from the reference") == 2 and result.stdout.count("pixels per second") == 3
    assert "pixels at a time" in result.stdout and "numba" in result.stdout
