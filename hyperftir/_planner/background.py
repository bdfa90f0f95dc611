"""Opening the background, however it was given."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from hyperftir._agilent.files import listed, place_of
from hyperftir._agilent.reader import Measurement, vendor_labels
from hyperftir._agilent.tiles import AgilentTile
from hyperftir._errors import HyperftirError, log, warn
from hyperftir._model.acquisition import Acquisition
from hyperftir._model.grid import tile_name
from hyperftir._model.source import Source
from hyperftir._planner.matching import WAY_OUT
from hyperftir._planner.operand import Operand
from hyperftir._sources.background_search import find_background
from hyperftir._sources.opening import holds_spectra, interferogram_source, locate
from hyperftir._system.paths import PathLike, absolute

if TYPE_CHECKING:
    import xarray as xr

GivenBackground: TypeAlias = "PathLike | xr.Dataset | xr.DataArray | None"


def open_background(given: GivenBackground, sample: Operand) -> Operand:
    """The given background, or the one that the sample's header names."""
    if given is None:
        if sample.acquisition is None or sample.path is None:
            raise HyperftirError(f"{sample.name} needs a background. Pass one, or ask for quantity='single-beam'.")
        given = find_background(sample.path, sample.acquisition)
    if not isinstance(given, str | os.PathLike):
        return _labelled(given)
    background = background_at(absolute(given), sample.acquisition)
    remark = ", a finished single beam, as there are no interferograms" * (background.sampling is None)
    log.info("Background: %s (for %s%s)", background.name, Path(sample.name).name, remark)
    return background


def _labelled(given: "xr.Dataset | xr.DataArray") -> Operand:
    from hyperftir._planner.labelled import interferograms_of, spectra_of

    is_spectra = "wavenumber" in getattr(given, "dims", ())
    found = spectra_of(given, "single_beam", "background") if is_spectra else interferograms_of(given, "background")
    return replace(found, path=None)  # it may have been changed since it was read


def background_at(path: Path, sample: Acquisition | None) -> Operand:
    if holds_spectra(path):
        from hyperftir._cube.opening import open_spectra

        return replace(_labelled(open_spectra(path)), name=str(path), path=path)
    if path.suffix.lower() == ".dat" and path.is_file() and sample and not listed(path.parent).header_of(path):
        return Operand.of(_without_header(path, sample))
    header = locate(path)
    if header.is_dir():
        source = interferogram_source(header)
    else:
        measurement = Measurement(header)
        only_spectra = measurement.has_spectra and not measurement.has_interferograms and path.suffix.lower() != ".seq"
        source = measurement.spectra() if only_spectra else measurement.interferograms()
    place = place_of(path)
    if place is None and source.grid.shape != (1, 1):
        if sample is None:  # it may match the sample pixel for pixel
            return Operand.of(source)
        example = "" if header.is_dir() else f", such as {next(iter(source.tiles.values())).path.name}"
        raise HyperftirError(
            f"{header}: the background is a mosaic of {source.grid.shape[1]} x {source.grid.shape[0]} tiles, and must "
            f"be one tile. Choose one of its tiles' files with -b{example}, or use --quantity single-beam."
        )
    place = place or (0, 0)
    if place not in source.tiles:
        cause = source.faults[place].message if place in source.faults else f"there is no tile {tile_name(place)}"
        raise HyperftirError(f"{path}: cannot be the background, as {cause}. Choose another tile with -b.")
    return Operand.of(source.only(place), header if header.is_dir() else source.tiles[place].path)


def _without_header(path: Path, sample: Acquisition) -> Source:
    tile = AgilentTile(path, (sample.vendor_bands, *sample.tile_shape), interferograms=False)
    if not tile.check_preamble() or path.stat().st_size != tile.size:
        raise HyperftirError(f"{path}: is cut short, or is not an Agilent single beam. {WAY_OUT}")
    warn(f"{path}: has no header (.bsp), so it is taken to have the sample's bands and settings.")
    assumed = replace(sample, tiles_down=1, tiles_across=1, vendor_quantity="Response", acquired="", optics_mode="")
    return Source(path, vendor_labels(assumed, path), assumed.grid, {(0, 0): tile}, {})
