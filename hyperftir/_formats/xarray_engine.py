"""The xarray engine. xarray imports this whenever it lists engines, so the rest loads late."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class Engine(BackendEntrypoint):
    description = "Agilent FTIR imaging interferograms, or the vendor's spectra beside them"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", "vendor_spectra", "strict")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        vendor_spectra: bool = False,
        strict: bool = False,
    ) -> xr.Dataset:
        from hyperftir._formats.datasets import dataset_of
        from hyperftir._formats.opening import interferogram_source, vendor_source

        source = (vendor_source if vendor_spectra else interferogram_source)(filename_or_obj)
        return dataset_of(source, strict=strict, chunked=False).drop_vars(drop_variables or [], errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        is_path = isinstance(filename_or_obj, str | os.PathLike)
        return is_path and Path(filename_or_obj).suffix.lower() in (".dmt", ".drd", ".bsp", ".seq")
