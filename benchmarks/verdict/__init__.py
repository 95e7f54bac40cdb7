"""Detection rates of hubscan and its peers on the zoo and the public checkpoints."""
