"""When the Prefect server counts as lost."""

import pytest
from prefect.settings import PREFECT_API_URL, temporary_settings

from cloudfree.running import progress, server_watch
from tests.support.servers import wait_until
from tests.support.web import Reply


@pytest.mark.parametrize(("answers", "times_lost"), [("xxx.xxx.x", 0), (".xxxx.", 1)])
def test_only_failures_in_a_row_lose_the_server(web, monkeypatch, answers, times_lost):
    told, listener, left = [], progress.Listener(), iter(answers)
    listener.tell = told.append
    web.intercept = lambda request: Reply(502 if next(left, ".") == "x" else 200)
    monkeypatch.setattr(server_watch, "_BETWEEN", 0.01)
    with (
        temporary_settings({PREFECT_API_URL: web.url}),
        progress.listening(listener),
        server_watch.watching_server() as watch,
    ):
        wait_until(lambda: len(web.log) > len(answers) + 1, "the checks")
    assert not watch.is_lost
    assert [each.removeprefix(f"The Prefect server at {web.url} ") for each in told] == [
        "does not answer. The job goes on.",
        "answers again.",
    ] * times_lost
