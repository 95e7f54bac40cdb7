"""The frozen Report, and one renderer for each format. Nothing here needs torch."""
