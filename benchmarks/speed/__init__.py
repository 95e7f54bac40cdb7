"""Time and memory of every command and interface, beside an earlier release."""
