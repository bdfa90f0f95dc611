"""The Resolutions Pro format, read and written. docs/agilent-format.md describes it."""
