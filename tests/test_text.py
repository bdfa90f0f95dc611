"""Interferograms as people save them."""

import numpy as np
import pytest
import xarray as xr

import hyperftir
from helpers import burst, cli
from hyperftir import HyperftirError
from hyperftir._text.reading import read_text

SIGNAL = np.round(burst(400, 60.0, 0.5).astype(float) * 20 - 6, 6)
ONE = [f"{value:.6f}" for value in SIGNAL]
TWO = [f"{index},{value}" for index, value in enumerate(ONE)]
HOW = ("--laser-wavenumber", 16000, "--sampling", 4)


def text(lines, end="\n"):
    return end.join(lines) + end


def german(separator):
    return text(line.replace(",", separator).replace(".", ",") for line in TWO)


SAME = {
    "one column": text(ONE).encode(),
    "two columns": text(TWO).encode(),
    "bom": text(TWO, "\r\n").encode("utf-8-sig"),
    "utf-16": text(TWO, "\r\n").replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": text(ONE).encode("utf-16-be"),
    "old mac": text(ONE, "\r").encode(),
    "titles": text(["Probe Nr. 7, 21°C", "2024-05-01 run 3", "", "Punkt,Signal (V)", *TWO, "", "Ende"]).encode(
        "cp1252"
    ),
    "comments": text(["# 400 points", *ONE[:9], "# pause", *ONE[9:]]).encode(),
    "blank lines": text(TWO, "\n\n , \n").encode(),
    "spaces": text(f"  {line.replace(',', '   ')} " for line in TWO).encode(),
    "comma and space": text(TWO).replace(",", ", ").encode(),
    "trailing separator": text(TWO, ",\n").encode(),
    "semicolons": german(";").encode(),
    "tabs and decimal commas": german("\t").encode(),
    "spaces and decimal commas": german(" ").encode(),
    "one column of decimal commas": text(ONE).replace(".", ",").encode(),
    "quoted decimal commas": text(f'{index},"{value.replace(".", ",")}"' for index, value in enumerate(ONE)).encode(),
    "exponents": text(f"{index * 1.25e-4:.4E},{value:+.8E}" for index, value in enumerate(SIGNAL)).encode(),
    "typographic minus": text(ONE).replace("-", "−").encode(),
    "a date for a title": text(["01.05.2024", "400 points", *ONE, "12:30"]).encode(),
    "full-width digits": text(TWO).replace("0", "\uff10").encode(),
    "descending": text(TWO[::-1]).encode(),
}
REFUSED = {
    "line 101.*not evenly spaced": text(TWO[:100] + TWO[101:]),
    "line 51.*not evenly spaced": text(f"{i + (i >= 50)},{i % 7}" for i in range(200)),
    "line 21.*plain number": text([*ONE[:20], "overflow", *ONE[20:]]),
    "line 1:.*plain number": text(["nan", *ONE]),
    "line 31.*2 plain numbers": text([*TWO[:30], "30,", *TWO[31:]]),
    "line 401.*plain number": text([*ONE, "0.12x"]),
    "reads as 3 columns": german(","),
    "'1.024' is ambiguous": text(["12", "-980", "1.024", "-2.500"] * 5),
    "decimal point and line 6 a comma": text([*ONE[:5], "1,5", *ONE[6:]]),
    "line 2:.*DIV": text(["point,signal", "0,#DIV/0!", *TWO[1:]]),
    "line 10:.*VALUE": text([*ONE[:9], "#VALUE!", *ONE[10:]]),
    "only rises": text(f"{i}," for i in range(50)),
    "holds no interferogram": "",
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_the_same(tmp_path, form):
    (tmp_path / "in.txt").write_bytes(SAME[form])
    np.testing.assert_array_equal(read_text(tmp_path / "in.txt"), SIGNAL)


def test_two_columns_of_whole_numbers_are_not_decimals(tmp_path):
    (tmp_path / "in.csv").write_text(text(f"{i},{100 + i % 7}" for i in range(50)))
    np.testing.assert_array_equal(read_text(tmp_path / "in.csv"), 100 + np.arange(50) % 7)


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_unclear_is_named(tmp_path, message):
    (tmp_path / "in.txt").write_text(REFUSED[message])
    with pytest.raises(HyperftirError, match=rf"in\.txt.*{message}"):
        read_text(tmp_path / "in.txt")


@pytest.fixture
def air(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("air.txt", burst(2000, 203.3, 0.5))
    np.savetxt("empty.dpt", np.column_stack([np.arange(2000), -burst(2000, 188.0)]), delimiter=",")
    return "air.txt", "-b", "empty.dpt"


def test_text_to_a_spectrum_with_each_scans_own_zpd(air):
    assert cli("convert", *air, *HOW, "--range", 900, 3100, "-o", "air.csv").exit_code == 0
    table = np.genfromtxt("air.csv", delimiter=",", names=True)
    np.testing.assert_allclose(
        table["absorbance"], 0.5 * np.exp(-(((table["wavenumber"] - 1680) / 120) ** 2)), atol=1.5e-3
    )
    store = hyperftir.convert(
        "air.txt",
        "air.zarr",
        background="empty.dpt",
        laser_wavenumber=16000,
        sampling=4,
        wavenumber_range=(900, 3100),
    )
    np.testing.assert_array_equal(xr.open_zarr(store).absorbance, table["absorbance"].astype(np.float32))
    assert "air.txt" in cli("info", store).stdout


def test_text_mistakes(air):
    assert cli("convert", *air, "-o", "air.csv").exit_code == 2
    assert "needs a background" in cli("convert", "air.txt", *HOW, "-o", "air.csv").stderr
    np.savetxt("in.csv", SIGNAL)
    assert (
        "is an input"
        in cli("convert", "in.csv", *HOW, "--quantity", "single-beam", "-o", "in.csv", "--overwrite").stderr
    )
    assert "has 400 points" in cli("convert", "air.txt", "-b", "in.csv", *HOW, "-o", "air.csv").stderr
