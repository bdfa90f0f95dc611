"""The formats that are read. `opening.py` lists them, and turns a user's path into a source of tiles."""
