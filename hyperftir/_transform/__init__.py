"""Interferograms to spectra: the background, the settled conversion, and running it on tiles or on xarray objects."""
