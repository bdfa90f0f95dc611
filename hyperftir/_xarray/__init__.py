"""The functions that take and give xarray objects."""
