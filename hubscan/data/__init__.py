"""Reference images: a reader for each source, decoding, label matching and sampling."""
