"""A plug-in for Quasar (Orange Spectroscopy). Only Orange imports it, through the entry point `orange.widgets`."""

from contextlib import suppress

# Orange's file formats register themselves. Orange without its Spectroscopy add-on has no use for ours.
with suppress(ModuleNotFoundError):
    from hyperftir._quasar import readers as readers


def discover(discovery: object) -> None:
    """Orange's hook for widgets, of which we have none."""
