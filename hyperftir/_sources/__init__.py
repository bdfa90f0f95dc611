"""From the paths that a user gives to sources of tiles."""
