"""The arithmetic of cleaning finished spectra. It works on NumPy and CuPy arrays alike, a tile at a time."""
