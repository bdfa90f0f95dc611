"""The background: which file it is, whether it fits the sample, and what it gives to each pixel."""

from dataclasses import dataclass, replace
from pathlib import Path

from hyperftir._arrays import Array
from hyperftir._backends.blocks import Reference, row_by_row
from hyperftir._backends.centreburst import burst_of_block
from hyperftir._backends.selection import transform
from hyperftir._errors import HyperftirError, log, warn
from hyperftir._io.acquisition import Acquisition
from hyperftir._io.agilent_files import Folder
from hyperftir._io.agilent_tiles import AgilentTile, open_agilent_spectra
from hyperftir._io.background_search import find_background
from hyperftir._io.measurement import DamagedTileError, Tile
from hyperftir._io.sources import PathLike, absolute, open_measurement
from hyperftir._recipe.options import RATIOS, Options
from hyperftir._recipe.plan import background_plan
from hyperftir._recipe.recipe import Recipe, Sampling, resolve

WAY_OUT = "Give a background taken with the sample's settings with -b, or use --quantity single-beam."


@dataclass(frozen=True)
class Background:
    """One tile of interferograms, or of the vendor's single beams."""

    path: Path
    acquisition: Acquisition
    tile: Tile
    is_single_beam: bool

    def read(self, buffer: Array | None = None) -> Array:
        try:
            return self.tile.read(buffer)
        except DamagedTileError as error:
            raise HyperftirError(f"{self.path}: the background is damaged: {error}. Copy it again.") from error

    def reference(self, recipe: Recipe, backend: str, buffer: Array | None = None) -> Reference:
        data = self.read(buffer)
        if not self.is_single_beam:
            return make_reference(recipe, backend, data)
        first = recipe.first_bin - self.acquisition.vendor_first_bin
        return Reference(data[first : first + recipe.bands].copy())


def sampling_of(acquisition: Acquisition) -> Sampling:
    return Sampling(acquisition.points, acquisition.zpd_index, acquisition.opd_step)


def wants_background(options: Options, given: bool) -> bool:
    wanted = options.quantity in RATIOS or options.phase == "stored"
    if given and not wanted:
        warn(f"The background is not used for --quantity {options.quantity}.")
    return wanted


def open_background(given: PathLike | None, source: Path, sample: Acquisition) -> Background:
    """The given background, or the one that the sample's header names, checked against the sample."""
    path = find_background(source, sample.background_name) if given is None else absolute(given)
    if path.suffix.lower() in (".dat", ".bsp") and path.is_file():
        folder = Folder(path.parent)
        header, single_beam = folder.find(f"{path.stem}.bsp"), folder.find(f"{path.stem}.dat")
        if single_beam and not (header and folder.find(f"{path.stem}.seq")):
            background = _open_single_beam(single_beam, header, sample)
            log.info("Background: %s (the vendor's single beam, as there are no interferograms)", single_beam)
            return background
    measurement = open_measurement(path)
    if measurement.acquisition.grid != (1, 1):
        raise HyperftirError(f"{measurement.path}: is a mosaic, and a background is one tile. {WAY_OUT}")
    tile = measurement.tiles[0, 0]
    path = measurement.path if measurement.path.is_dir() else tile.path
    check_geometry(str(path), measurement.acquisition, sample)
    log.info("Background: %s (for %s)", path, source.name)
    return Background(path, measurement.acquisition, tile, is_single_beam=False)


def _open_single_beam(path: Path, header: Path | None, sample: Acquisition) -> Background:
    if header is None:
        tile = AgilentTile(path, (sample.vendor_bands, *sample.tile_shape), interferograms=False)
        if not tile.check_preamble() or path.stat().st_size != tile.size:
            raise HyperftirError(f"{path}: is cut short, or is not an Agilent single beam. {WAY_OUT}")
        warn(f"{path}: has no header (.bsp), so it is taken to have the sample's bands and settings.")
        return Background(path, sample, tile, is_single_beam=True)
    measurement = open_agilent_spectra(header)
    theirs = measurement.acquisition
    if theirs.vendor_quantity != "Response":
        raise HyperftirError(f"{path}: holds {theirs.vendor_quantity!r}, not a single beam. {WAY_OUT}")
    if not theirs.points:
        theirs = replace(theirs, points=sample.points, zpd_index=sample.zpd_index, opd_step=sample.opd_step)
    check_geometry(str(path), theirs, sample)
    return Background(path, theirs, measurement.tiles[0, 0], is_single_beam=True)


def check_geometry(name: str, background: Acquisition, sample: Acquisition) -> None:
    def traits(a: Acquisition) -> dict[str, str]:
        return {
            "size in pixels": f"{a.tile_width} x {a.tile_height}",
            "binning": str(a.binning),
            "number of points": str(a.points),
            "ZPD index": str(a.zpd_index),
            "sampling step": f"{a.opd_step:.6g} cm",
        }

    theirs, ours = traits(background), traits(sample)
    differences = [f"its {key} is {theirs[key]}, the sample's {ours[key]}" for key in ours if theirs[key] != ours[key]]
    if differences:
        raise HyperftirError(f"{name}: the background does not fit: {'; '.join(differences)}. {WAY_OUT}")
    if abs(background.pixel_size / sample.pixel_size - 1) > 0.01:
        warn(
            f"{name}: the background's pixels are {background.pixel_size:g} µm and the sample's "
            f"{sample.pixel_size:g} µm, so it was taken through other optics."
        )


def check_vendor_recipe(name: str, theirs: Acquisition, recipe: Recipe) -> None:
    """A single beam that the vendor made fits only a sample that is treated in the same way."""
    vendor = resolve(Options(), sampling_of(theirs), source=name, acquisition=theirs)
    same = replace(recipe, quantity=vendor.quantity, first_bin=vendor.first_bin, bands=vendor.bands) == vendor
    covered = vendor.first_bin <= recipe.first_bin <= vendor.first_bin + vendor.bands - recipe.bands
    if not (same and covered):
        low, high = vendor.wavenumbers[[0, -1]]
        raise HyperftirError(
            f"{name}: is a single beam made by the vendor's recipe from {low:.1f} to {high:.1f} cm-1, and cannot "
            f"serve another {'range' if same else 'recipe'}. Drop the options that change it, give the "
            "background's interferograms (.seq) with -b, or use --quantity single-beam."
        )


def make_reference(recipe: Recipe, backend: str, block: Array) -> Reference:
    """Transform a (points, rows, columns) block of the background."""
    own = replace(recipe, phase="mertz") if recipe.phase == "stored" else recipe
    plan = background_plan(own)
    spectra = transform(backend, plan, block, Reference(), row_by_row)
    beam = spectra.values if recipe.quantity in RATIOS else None
    reference = Reference(beam, burst_of_block(plan, block, spectra.centreburst))
    if recipe.phase == "stored":
        reference.phase = transform("numpy", background_plan(own, "phase"), block, Reference()).values
    return reference
