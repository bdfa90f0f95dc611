"""Files: Agilent measurements, text interferograms and our Zarr stores."""
