"""The inputs of the pretrained network, sets 3 to 5. They only summarise: the network has learned
what each is worth. A saved model names its set, so an input that changes needs a new one."""
