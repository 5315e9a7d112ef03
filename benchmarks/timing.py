import timeit


def best_seconds(function, repeats=5):
    """The fastest of several calls, which is the one that other processes disturbed least."""
    return min(timeit.repeat(function, number=1, repeat=repeats))
