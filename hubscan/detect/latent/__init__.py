"""The method of Iwahana et al.: minimal latent shifts, and the z rule on their lengths."""
