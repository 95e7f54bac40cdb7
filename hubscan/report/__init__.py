"""The frozen record of a scan, its formats, and the Report that joins them. Needs no torch."""
