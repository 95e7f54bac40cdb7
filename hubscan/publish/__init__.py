"""Puts a report into a model card, in a folder or on the Hub, and checks a stored one."""
