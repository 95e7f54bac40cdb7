"""What a model's BatchNorm statistics remember of its last training images."""
