"""The default method for small images: each suspect's smallest trigger, against the others'.

Models of small images are trained from scratch, and their accidental triggers gain as much as
planted ones. Only size tells them apart. Repairs use this search at every image size.
"""
