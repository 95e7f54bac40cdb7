"""The default method for photographs: the control, the trials on unseen images, and the rule."""
