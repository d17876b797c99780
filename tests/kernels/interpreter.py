"""Makes Triton's interpreter quicker for the tests."""

from triton.runtime import interpreter


def patch_the_language_once_a_launch():
    """The interpreter replaces all of Triton's builtins anew at each call of a helper, which is a third of its time."""
    launch, patched = interpreter.GridExecutor.__call__, set()

    def launching(executor, *args, **options):
        patched.clear()
        return launch(executor, *args, **options)

    def calling(function, *args, **options):
        if function.fn.__module__ not in patched:
            interpreter._patch_lang(function.fn)
            patched.add(function.fn.__module__)
        return function.rewrite()(*args, **options)

    interpreter.GridExecutor.__call__, interpreter.InterpretedFunction.__call__ = launching, calling
