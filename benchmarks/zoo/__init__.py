"""Seeded clean and backdoored models to calibrate and test the scanner on."""
