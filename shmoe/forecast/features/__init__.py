"""The network's inputs. They are part of the saved format: a model names the set that it was
trained on, and a released set never changes.

Set 1 is `sales` and `covariates`. Set 2 tempers a history's largest sale, and adds `cycles` and the
`anchors` that they shape. `holidays` joins either.
"""
