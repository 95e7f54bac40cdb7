"""check, purify and audit: short functions that read like the pipeline, and their steps."""
