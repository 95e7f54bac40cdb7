"""Resolves, downloads and commits: the only code that talks to the Hub about models."""
