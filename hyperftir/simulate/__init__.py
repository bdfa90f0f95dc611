"""Data with a known truth: Agilent mosaics, interferograms from spectra, and labelled passive-sensing sets."""

from hyperftir.simulate._classes import four_class_dataset
from hyperftir.simulate._interferogram import add_noise, interferogram_from_spectrum
from hyperftir.simulate._mosaic import Mosaic

__all__ = ["Mosaic", "add_noise", "four_class_dataset", "interferogram_from_spectrum"]
