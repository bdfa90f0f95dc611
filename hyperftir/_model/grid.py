"""An image cut into tiles."""

from dataclasses import dataclass
from itertools import product

# A tile's (row, column), counted from the top left
Place = tuple[int, int]


@dataclass(frozen=True)
class Grid:
    """Sizes are (down, across). Only a cube that was sliced has last tiles that reach past the image."""

    image_shape: tuple[int, int]
    tile_shape: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        (height, width), (rows, columns) = self.image_shape, self.tile_shape
        return -(-height // rows), -(-width // columns)

    @property
    def places(self) -> list[Place]:
        return list(product(range(self.shape[0]), range(self.shape[1])))

    def region(self, place: Place) -> tuple[slice, slice]:
        """A tile's pixels in the image."""
        rows, columns = (
            slice(at * side, min(size, (at + 1) * side))
            for at, side, size in zip(place, self.tile_shape, self.image_shape, strict=True)
        )
        return rows, columns


def tile_name(place: Place) -> str:
    """As in the vendor's file names: the column, then the row."""
    return f"{place[1]:04d}_{place[0]:04d}"


def place_named(name: str) -> Place:
    column, row = name.split("_")
    return int(row), int(column)
