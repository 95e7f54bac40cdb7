"""The default method: the control, the trials on unseen images, and the rule."""
