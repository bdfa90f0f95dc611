import shutil

import numpy as np
import pytest

from helpers import cli, contents, cube, tile_file
from hyperftir._jobs import running


@pytest.fixture
def night(mosaic, real):
    """Three good measurements in a tree, among backgrounds."""
    shutil.copytree(real, mosaic.parents[1] / "monday" / "mouse [3]")
    return mosaic.parents[1]


def stores(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.zarr"))


def test_a_batch_mirrors_the_tree_and_carries_on_past_failures(night, mosaic, clean_store, tmp_path):
    (night / "a_broken.dmt").write_bytes(b"junk")
    (night / "._a_broken.dmt").write_bytes(b"junk")
    shutil.copy(tile_file(mosaic, 0, 0), night / "orphan_0000_0000.drd")
    first = cli("convert", night, "-o", tmp_path / "out")
    assert first.exit_code == 1 and all(count in first.stdout for count in ("2 failed", "3 converted", "3 skipped"))
    assert "not an OLE compound file" in first.stdout and "orphan.dmt, is not beside it" in first.stdout
    assert stores(tmp_path / "out") == [
        "monday/mouse [3]/4_noimage_agg256.zarr",
        "monday/mouse [3]/5_mosaic_agg1024.zarr",
        "slide/tissue.zarr",
    ]
    np.testing.assert_array_equal(cube(tmp_path / "out/slide/tissue.zarr"), cube(clean_store))

    for path in (night / "a_broken.dmt", night / "orphan_0000_0000.drd"):
        path.unlink()
    before = contents(tmp_path / "out")
    again = cli("convert", night, "-o", tmp_path / "out", "--preset", "precise")
    assert again.exit_code == 0 and again.stdout.count("finished before, but with another preset") == 3
    assert contents(tmp_path / "out") == before


def test_a_failure_while_converting_does_not_stop_the_rest(night, tmp_path):
    path = night / "monday" / "mouse [3]" / "background_agg256.seq"
    path.write_bytes(bytes(path.stat().st_size))
    result = cli("convert", night, "-o", tmp_path / "out")
    assert result.exit_code == 1 and "the background is damaged" in result.stdout and len(stores(tmp_path / "out")) == 2


def test_files_of_one_name_get_their_own_outputs(mosaic, tmp_path):
    other = shutil.copytree(mosaic.parent, mosaic.parents[1] / "other") / mosaic.name
    assert cli("convert", mosaic, tile_file(mosaic, 1, 1), other, "-o", tmp_path / "out", "--report").exit_code == 0
    assert stores(tmp_path / "out") == ["other/tissue.zarr", "slide/tissue.zarr"]
    assert (tmp_path / "out/other/tissue.html").exists()


def test_outputs_inside_the_searched_folder_are_not_taken_for_inputs(night):
    for expected in ("3 converted", "6 skipped"):
        result = cli("convert", night, "-o", night / "cubes")
        assert result.exit_code == 0 and expected in result.stdout


def test_a_dry_run_shows_true_sizes_and_writes_nothing(night, mosaic, clean_store, tmp_path):
    before = contents(tmp_path)
    written = sum(path.stat().st_size for path in clean_store.glob("absorbance/c/0/*/*"))
    for source, output in ((night, "out"), (mosaic, "out.zarr")):
        result = cli("convert", source, "-o", tmp_path / output, "--dry-run")
        (line,) = [line for line in result.stdout.splitlines() if "tissue.dmt" in line]
        assert result.exit_code == 0 and float(line.split()[2]) * 1000 == pytest.approx(written, rel=0.03)
    assert contents(tmp_path) == before and not list(tmp_path.glob("out*"))


def test_a_batch_that_cannot_fit_does_not_start(night, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "free_bytes", lambda path: 100_000)
    result = cli("convert", night, "-o", tmp_path / "out")
    assert result.exit_code == 1 and "100 kB free" in result.stderr and not (tmp_path / "out").exists()
