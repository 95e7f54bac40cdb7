"""One file for each format, and the rows and commands that they share."""
