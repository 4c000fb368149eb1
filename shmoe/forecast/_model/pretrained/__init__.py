"""Feature set 3, which the pretrained network reads. It only summarises: what a summary is worth,
the network has learned. Saved models name this set, so an input that changes needs a new one."""
