"""The inputs of a network that is trained from scratch.

Set 1 is `sales`. Set 2 tempers a history's largest sale, and adds `cycles` and the `anchors` that
they shape. A saved model names its set, so an input that changes needs a new one.
"""
