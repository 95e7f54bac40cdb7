"""The families of trigger, the probes that screen every class, and the gradient search."""
