"""The progress display."""

import numba

from pymc_demf.results.progress import show_progress


def test_the_display_says_when_code_is_compiled():
    seen = []

    def inner():
        pass

    @numba.extending.overload(inner)
    def while_compiling():
        seen.extend(task.description for task in progress._display.tasks)
        return lambda: 1

    with show_progress(True) as progress:
        progress.stage("Working")
        assert numba.njit(lambda: inner())() == 1
        assert [task.description for task in progress._display.tasks] == ["Working"]
    assert "Compiling, for the first use only" in seen
