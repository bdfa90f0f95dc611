import shutil
from collections import Counter

import numpy as np
import pytest

import hyperftir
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


def test_a_batch_from_python(night, mosaic, real, clean_store, tmp_path):
    (night / "broken.dmt").write_bytes(b"junk")
    (night / "old").mkdir()
    for path in real.glob("5_*.dm[td]"):
        shutil.copy(path, night / "old")
    out = tmp_path / "out"
    plan = hyperftir.convert_batch(night, out, dry_run=True)
    assert Counter(row.result for row in plan) == {"planned": 4, "skipped": 3, "failed": 1} and not out.exists()
    rows = {row.measurement: row for row in hyperftir.convert_batch([night], out, report=True, workers=1)}
    assert list(rows) == [row.measurement for row in plan]
    assert rows[night / "broken.dmt"].result == "failed" and "not an OLE" in rows[night / "broken.dmt"].note
    assert "the vendor's spectra" in rows[night / "old" / "5_mosaic_agg1024.dmt"].note
    np.testing.assert_array_equal(cube(rows[mosaic].output), cube(clean_store))
    assert len(list(out.rglob("*.html"))) == 4
    again = hyperftir.convert_batch(night, out)
    assert [row.output for row in again if row.note == "finished before"] == [
        row.output for row in rows.values() if row.result == "converted"
    ]
    with pytest.raises(TypeError, match="preest"):
        hyperftir.convert_batch(night, out, preest="precise")


def test_a_folder_of_stores_is_a_batch(night, tmp_path):
    hyperftir.convert_batch(night, tmp_path / "whole")
    assert cli("convert", tmp_path / "whole", "-o", tmp_path / "cut", "--range", 2000, 2100).exit_code == 0
    assert stores(tmp_path / "cut") == stores(tmp_path / "whole")
    assert {len(cube(store)) for store in (tmp_path / "cut").rglob("*.zarr")} == {7}
