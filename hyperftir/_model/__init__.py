"""The words that every other part shares: acquisitions, tiles, sources and labels."""
