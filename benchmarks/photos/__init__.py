"""A zoo of pretrained backbones fine-tuned on real photographs, as people publish them."""
