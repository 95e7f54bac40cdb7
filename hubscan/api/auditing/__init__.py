"""The parts of an audit: finding models, telling what was scanned before, scanning, the index."""
