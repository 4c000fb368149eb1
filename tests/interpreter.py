"""Speeds up Triton's interpreter without changing what it computes.

It patches `triton.language` again on every call of a device function, which takes most of a
test's time. Once for each module in each launch has the same effect.
"""

import functools


@functools.cache
def patch_once_a_launch():
    from triton.runtime import interpreter

    patch, launch, seen = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def patch_once(function):
        if function.__module__ not in seen:
            seen.add(function.__module__)
            return patch(function)
        return None

    def fresh_launch(*args, **kwargs):
        seen.clear()
        return launch(*args, **kwargs)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, fresh_launch
