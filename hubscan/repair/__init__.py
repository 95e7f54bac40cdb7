"""Fine-tuning that takes a backdoor out, and its measurement. No files, no network."""
