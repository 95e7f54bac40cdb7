"""What a model remembers of its training images, in its statistics and in its weights."""
