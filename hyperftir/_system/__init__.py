"""The operating system: paths, safe replacement of files, and shortcuts for large ones."""
