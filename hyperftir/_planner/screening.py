"""Looking at the background's values while planning, so that one that cannot serve stops the work before it starts."""

from functools import lru_cache

import numpy as np

from hyperftir._arrays import Array, as_image
from hyperftir._checks.background import check_interferograms, check_single_beam_values, flags_of
from hyperftir._checks.tiles import sampled
from hyperftir._errors import HyperftirError
from hyperftir._model.source import DamagedTileError, Source, Tile
from hyperftir._planner.operand import Operand
from hyperftir._planner.reference import as_float32
from hyperftir._recipe.plan import background_plan
from hyperftir._recipe.recipe import Recipe
from hyperftir._system.paths import stamp


def screen_background(background: Operand, recipe: Recipe) -> None:
    """From some of its pixels. All are checked when it is transformed, as a lazy one is only then."""
    data = background.data
    if isinstance(data, Source):
        tile = next(iter(data.tiles.values()))
        _screen_file(background.name, tile, tuple(stamp(tile.path)), recipe if background.sampling else None)
    elif background.sampling and data.chunks is None and isinstance(data.data, np.ndarray):
        _screen(background.name, as_image(data.data), recipe)


def read_background(tile: Tile, buffer: Array | None) -> Array:
    try:
        return tile.read(buffer)
    except DamagedTileError as error:
        raise HyperftirError(f"{tile.path}: the background is damaged: {error}. Copy it again.") from error


# A batch shares a few backgrounds among many measurements.
@lru_cache(maxsize=64)
def _screen_file(name: str, tile: Tile, _: tuple[int, ...], recipe: Recipe | None) -> None:
    # With a buffer, a local file is mapped and the buffer never touched. The copy lets go of the file.
    few = sampled(read_background(tile, np.empty(tile.shape, np.float32))).copy()
    if recipe:
        _screen(name, few, recipe)
    else:
        check_single_beam_values(name, few)


def _screen(name: str, block: Array, recipe: Recipe) -> None:
    few, plan = as_float32(sampled(block), recipe), background_plan(recipe)
    if few.size:
        check_interferograms(name, plan, few, flags_of(plan, few))
