"""The page that shows a cube like a map, and the local server that feeds it. The report holds the same page."""
