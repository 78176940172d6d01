"""Which requests the server repeats, and for how long."""

import asyncio
import sqlite3

import pytest

from cloudfree.service.middleware import RetryWhileBusy


def exchange(failures, status=503, max_wait=60):
    """The bodies that an app which fails so often has read, the statuses sent, and what it raised."""
    parts, bodies, statuses = [b"first ", b"second"], [], []

    async def app(scope, receive, send):
        bodies.append((await receive())["body"] + (await receive())["body"])
        fails = len(bodies) <= failures
        await send({"type": "http.response.start", "status": status if fails else 201})
        await send({"type": "http.response.body"})
        if fails:
            raise sqlite3.OperationalError("failed")

    async def receive():
        return {"type": "http.request", "body": parts.pop(0)}

    async def send(sent):
        statuses.append(sent.get("status", "body"))

    try:
        asyncio.run(RetryWhileBusy(app, max_wait)({"type": "http"}, receive, send))
    except sqlite3.OperationalError as error:
        return bodies, statuses, str(error)
    return bodies, statuses, None


def test_each_attempt_has_the_whole_body_and_the_caller_one_answer():
    assert exchange(failures=2) == ([b"first second"] * 3, [201, "body"], None)


@pytest.mark.parametrize(("status", "max_wait"), [(500, 60), (503, 0)])
def test_another_fault_or_a_lock_that_lasts_reaches_the_caller(status, max_wait):
    assert exchange(1, status, max_wait) == ([b"first second"], [status, "body"], "failed")
