"""Places that hold files: a folder, a Hub dataset repo, zip archives."""
