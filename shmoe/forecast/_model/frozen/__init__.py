"""The feature sets of released models. A model names its set, so nothing here may change a value.

Set 1 is `sales`. Set 2 tempers a history's largest sale, and adds `cycles` and the `anchors` that
they shape.
"""
