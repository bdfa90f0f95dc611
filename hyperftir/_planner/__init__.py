"""The one place where a sample, a background and options become a conversion."""
