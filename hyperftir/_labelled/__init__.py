"""The xarray side: labels and laziness, and no arithmetic."""
