import io
import signal
import sys

import numpy as np
import pytest

import rglm
from rglm.engine import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def stderr_of(work, stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    work()
    return stream.getvalue()


def fit():
    # Given a start, even so small a fit takes its steps one by one, as a long fit does.
    return rglm.glm("breaks ~ wool + tension", rglm.datasets.load("warpbreaks"), "poisson", start=[3, 0, 0, 0])


def test_a_bar_needs_both_a_terminal_and_long_work(monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 3600)
    assert stderr_of(fit, Terminal(), monkeypatch) == ""
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    assert stderr_of(fit, io.StringIO(), monkeypatch) == ""
    assert "fitting" in stderr_of(fit, Terminal(), monkeypatch)


@pytest.mark.parametrize("method", ["loo_coef", "confint", "step"])
def test_refits_show_one_bar(method, monkeypatch):
    work = getattr(fit(), method)
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    shown = stderr_of(work, Terminal(), monkeypatch)
    assert shown.strip()
    assert "iteration" not in shown


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_an_interrupt_leaves_the_next_fit_unharmed(kernel):
    rng, expected = np.random.default_rng(0), fit().coef()
    x, y = rng.normal(size=(200_000, 40)), rng.poisson(1, 200_000)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.03)
            for _ in range(1000):
                rglm.glm_fit(x, y, "poisson")
    finally:
        signal.signal(signal.SIGALRM, before)
    assert fit().coef().equals(expected)
