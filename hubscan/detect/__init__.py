"""Evidence of a backdoor, and the verdict it supports. No files, no network."""
