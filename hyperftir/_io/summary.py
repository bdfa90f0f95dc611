"""A measurement's or a store's attributes as lines for people to read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hyperftir._io.store_reading import group_attrs


def describe_acquisition(a: Mapping[str, Any]) -> dict[str, str]:
    width, height = a["tiles_across"] * a["tile_width"], a["tiles_down"] * a["tile_height"]
    lines = {
        "Source": a["source"],
        "Acquired": a["acquired"],
        "Image": f"{width} x {height} pixels of {a['pixel_size']:g} µm",
        "Tiles": f"{a['tiles_across']} across and {a['tiles_down']} down, each {a['tile_width']} x {a['tile_height']} "
        f"pixels, binned by {a['binning']}",
        "Interferogram": f"{a['points']} points, {a['opd_step']:.6g} cm apart, with the ZPD at {a['zpd_index']}",
        "Instrument": f"{a['nominal_resolution']} cm-1, {a['scans']} scan(s), {a['optics_mode'].lower()}",
    }
    return {key: value for key, value in lines.items() if value}


def describe_recipe(a: Mapping[str, Any]) -> dict[str, str]:
    step = 1 / (a["fft_length"] * a["opd_step"])
    first, last = a["first_bin"] * step, (a["first_bin"] + a["bands"] - 1) * step
    sides = "double-sided" if a["double_sided"] else "single-sided"
    return {
        "Quantity": a["quantity"],
        "Background": a["background"] or "none",
        "Bands": f"{a['bands']} from {first:.1f} to {last:.1f} cm-1, {step:.4g} apart",
        "Recipe": f"preset {a['preset']}, {a['apodization']}, phase {a['phase']}, ramp {'on' if a['ramp'] else 'off'}",
        "Transform": f"{sides}, {a['points_before']} + 1 + {a['points_after']} points "
        f"about sample {a['nominal_zpd']:g}, "
        f"zero-filled to {a['fft_length']}",
    }


def describe_store(path: Path) -> dict[str, str]:
    attrs = group_attrs(path)
    lines = describe_acquisition(attrs) if "tiles_down" in attrs else {"Source": attrs.get("source", "")}
    made = f"hyperftir {attrs['hyperftir_version']}, store format {attrs['hyperftir_format_version']}"
    if "quantity" in attrs:
        lines, made = lines | describe_recipe(attrs), f"{made}, {attrs['backend']} backend"
    return lines | {"Made by": made}
