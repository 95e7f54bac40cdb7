"""Write a source again without some of its rows, one file for each kind of source."""
