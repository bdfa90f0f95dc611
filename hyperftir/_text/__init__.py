"""Interferograms and spectra as text."""
