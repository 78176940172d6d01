"""Lending a task the cores that are free."""

import threading
import time

import pytest

from cloudfree.io import limits


def share_out(free, work, items):
    """From a thread that holds one of the cores."""
    run = limits.RunLimits(0)
    run.free_cores = free
    with free:
        return run.share_out(work, items)


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(limits, "cores", lambda: 3)


def test_free_cores_work_at_once_and_results_keep_their_order():
    together = threading.Barrier(3, timeout=30)

    def square(number):
        together.wait()
        return number**2

    assert share_out(threading.Semaphore(3), square, iter(range(9))) == [n * n for n in range(9)]


def test_no_core_is_taken_that_is_not_to_be_had():
    def thread(_):
        time.sleep(0.01)
        return threading.get_ident()

    assert set(share_out(threading.Semaphore(1), thread, range(9))) == {threading.get_ident()}


@pytest.mark.parametrize("in_helper", [False, True])
def test_a_fault_is_raised_and_every_core_comes_back(in_helper):
    free, own, together = threading.Semaphore(2), threading.get_ident(), threading.Barrier(2)

    def work(number):
        if number < 2:
            together.wait(30)
            if (threading.get_ident() != own) == in_helper:
                raise OSError("gone")

    with pytest.raises(OSError, match="gone"):
        share_out(free, work, range(99))
    assert [free.acquire(blocking=False) for _ in range(3)] == [True, True, False]
