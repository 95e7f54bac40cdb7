"""One Classifier interface over timm, transformers and plain torch models."""
