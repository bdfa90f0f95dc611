"""Our Zarr stores, read and written. docs/store.md describes them."""
