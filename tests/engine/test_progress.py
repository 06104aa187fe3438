"""Long work shows its progress, and stops when it is interrupted."""

import io
import signal
import sys
import threading
import types

import numpy as np
import pytest

import jaxmix as jm
from jaxmix._engine import climb, progress

X = np.random.default_rng(0).normal(np.arange(100) % 2 * 6)


@pytest.fixture
def stderr(monkeypatch):
    """A way to replace standard error, after pytest has, with bars that appear at once."""
    monkeypatch.setattr(progress, "_DELAY", -1)

    def replace(terminal):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return replace


@pytest.mark.parametrize("terminal", [True, False])
def test_a_batch_shows_one_bar_on_a_terminal_and_none_in_a_log(stderr, terminal):
    stream = stderr(terminal)
    jm.fit_many(jm.Normal(), [X, X], 2)
    assert ("fitting" in stream.getvalue() and "/2" in stream.getvalue()) == terminal
    assert "searching" not in stream.getvalue()


def test_a_single_search_shows_a_bar_in_a_notebook(stderr, monkeypatch):
    import tqdm.auto  # noqa: F401  (before the mock, which has no widgets)

    shell, stream = types.SimpleNamespace(kernel=None), stderr(False)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    jm.fit(jm.Normal(), X, 2, n_init=50)
    assert "searching" in stream.getvalue() and "3/50" in stream.getvalue()


@pytest.fixture
def interruptible():
    """A shell's background job ignores Ctrl-C, and would never be stopped."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.skipif(sys.platform == "win32", reason="signals cannot be sent to a thread")
def test_an_interrupted_batch_leaves_no_thread_at_work(monkeypatch, interruptible):
    workers, one_pass, once = set(), climb._one_pass, threading.Lock()

    def interrupting(*args):
        workers.add(threading.current_thread())
        if once.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return one_pass(*args)

    monkeypatch.setattr(climb, "_one_pass", interrupting)
    monkeypatch.setattr("jaxmix._engine.route.WORTH_COMPILING", np.inf)
    with pytest.raises(KeyboardInterrupt):
        jm.fit_many(jm.Normal(), [X, X], 2, n_init=10**6)  # hours of work
    for worker in list(workers):
        worker.join(60)
        assert not worker.is_alive()
