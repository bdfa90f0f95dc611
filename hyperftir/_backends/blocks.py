"""What goes into a backend and what comes out. Arrays are band-first: (anything, rows, columns)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hyperftir._arrays import Array, aligned
from hyperftir._recipe.options import RATIOS
from hyperftir._recipe.plan import Plan


class Spectra(NamedTuple):
    """A backend's result. `zpd` counts samples from the nominal ZPD; `centreburst` is an amplitude.

    `flags` are the sample's own, as float32, which is what the kernels' lanes hold.
    """

    values: Array
    zpd: Array
    centreburst: Array
    flags: Array

    @classmethod
    def empty(cls, plan: Plan, image: tuple[int, ...], allocate: Callable[..., Array] = aligned) -> "Spectra":
        kind = np.complex64 if plan.phase == "none" else np.float32
        return cls(allocate((plan.bands, *image), kind), *(allocate(image, np.float32) for _ in range(3)))

    def patch(self, rows: slice, columns: slice) -> "Spectra":
        return Spectra(self.values[:, rows, columns], *(image[rows, columns] for image in self[1:]))

    def fill(self, flat: "Spectra") -> None:
        """Copy in results whose pixels lie in one row, which may be padded at its end."""
        for target, source in zip(self, flat, strict=True):
            target[...] = source[..., : self.zpd.size].reshape(target.shape)


@dataclass(eq=False)
class Reference:
    """What a background gives to each pixel of a block.

    `burst` is the background's tapered centreburst, with its ZPD as one more row.
    `phase` is the stored phase in radians. `flags` are the background's own, in one plane.
    `prepared` is where backends keep their own copies.
    """

    single_beam: Array | None = None
    burst: Array | None = None
    phase: Array | None = None
    flags: Array | None = None
    prepared: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    def map(self, change: Callable[[Array], Array]) -> "Reference":
        return Reference(*(None if part is None else change(part) for part in self._parts()))

    def patch(self, rows: slice, columns: slice) -> "Reference":
        return self.map(lambda part: part[:, rows, columns])

    def strip(self, rows: slice) -> "Reference":
        """The same object for the same rows each time, so that a backend prepares it once."""
        strip: Reference = self.prepared.setdefault(("rows", rows.start, rows.stop), self.patch(rows, slice(None)))
        return strip

    def _parts(self) -> tuple[Array | None, ...]:
        return self.single_beam, self.burst, self.phase, self.flags

    def __reduce__(self) -> tuple[Any, ...]:
        # Those copies stay in their process.
        return Reference, self._parts()


Runner = Callable[[Plan, Array, Reference, Spectra], None]


def check_shapes(plan: Plan, block: Array, reference: Reference, out: Spectra) -> None:
    """The kernels work on raw addresses, so this is the last place where a wrong shape can be caught."""
    image = block.shape[1:]
    if plan.quantity in RATIOS and reference.single_beam is None:
        raise ValueError(f"{plan.quantity} needs a background.")
    if plan.phase == "stored" and reference.phase is None:
        raise ValueError("A stored phase must be given.")
    wanted = (
        (block[plan.used], (plan.points, *image)),
        (reference.single_beam, (plan.bands, *image)),
        (reference.phase, (plan.bands, *image)),
        (reference.burst, (2 * plan.burst_half_width + 2, *image)),
        *zip(out, ((plan.bands, *image), image, image, image), strict=True),
    )
    for array, shape in wanted:
        if array is not None and array.shape != shape:
            raise ValueError(f"The kernel needs an array of shape {shape}, not {array.shape}.")


def row_by_row(shape: tuple[int, ...], dtype: Any) -> Array:
    """An empty array whose planes lie together for each image row, which is how a kernel reads a background."""
    return aligned(shape, dtype) if len(shape) < 3 else aligned((shape[1], shape[0], shape[2]), dtype).swapaxes(0, 1)


def by_pixel(block: Array) -> Array:
    """(n, rows, columns) as contiguous (pixels, n)."""
    # Gathered first, at an odd pitch, because turning it straight from power-of-two strides thrashes the cache
    gathered = np.empty((len(block), block[0].size | 1), block.dtype)[:, : block[0].size]
    gathered.reshape(block.shape)[...] = block
    return np.ascontiguousarray(gathered.T)
