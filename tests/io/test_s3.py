"""What is asked of an S3 service, and the output folder's lock on one that is not AWS."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import s3fs

from cloudfree.errors import StoreError
from cloudfree.io.folder import Folder
from cloudfree.outputs import staging
from tests.support.web import Reply

LOCK = ".cloudfree-lock"


@pytest.fixture
def bucket(web, monkeypatch):
    """A folder on the loopback web server, which logs its requests."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
    s3fs.S3FileSystem.clear_instance_cache()
    return Folder("s3://data/out", "output folder")


def after_each_look(folder, action):
    """Call ``action`` with what the folder has found of a lock that is held."""
    head = folder.head
    folder.head = lambda name: action(found := head(name)) or found


def aged(found):
    found["LastModified"] -= timedelta(minutes=3)


def test_a_held_lock_is_waited_for(s3):
    first, second, looks = Folder(s3, "out"), Folder(s3, "out"), threading.Semaphore(0)
    after_each_look(second, lambda found: looks.release())

    def enter():
        with staging.locked(second):
            return True

    with ThreadPoolExecutor(1) as pool:
        with staging.locked(first) as renew:
            waiting = pool.submit(enter)
            assert looks.acquire(timeout=60) and looks.acquire(timeout=60)
            renew()
            assert not waiting.done()
        assert waiting.result()
    assert first.read(LOCK) is None


def test_of_two_runs_that_find_a_lock_stale_one_takes_it(s3):
    folders, both = [Folder(s3, "out") for _ in range(2)], threading.Barrier(2)
    folders[0].write(LOCK, b"")

    def stale(found):
        aged(found)
        both.wait(60)

    for each in folders:
        after_each_look(each, stale)
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda each: staging._BucketLock(each).take(), folders)) == [0, 1]


def test_a_run_that_has_lost_its_lock_stops_and_leaves_it(s3):
    slow, other = Folder(s3, "out"), Folder(s3, "out")
    after_each_look(other, aged)
    with staging.locked(slow) as renew:
        assert staging._BucketLock(other).take()
        with pytest.raises(StoreError, match="Another run took over"):
            renew()
    assert other.read(LOCK)


def test_a_conflict_of_two_writers_is_tried_again(bucket, web):
    conflict = Reply(409, b"<Error><Code>ConditionalRequestConflict</Code></Error>")
    puts = iter([conflict, Reply(headers={"ETag": '"1"'})])
    web.intercept = lambda request: next(puts) if request.method == "PUT" else None
    with staging.locked(bucket):
        assert next(puts, None) is None


def test_each_use_of_an_object_is_one_plain_request(bucket, web):
    (web.root / "data/out").mkdir(parents=True)
    (web.root / "data/out/there").write_bytes(b"abc")
    web.intercept = lambda request: Reply() if request.method == "PUT" else None
    assert [bucket.read("there"), bucket.read("absent")] == [b"abc", None]
    assert [bucket.size("there"), bucket.size("absent")] == [3, None]
    bucket.write("new", b"abc")
    assert [each.method for each in web.log] == ["GET", "GET", "HEAD", "HEAD", "PUT"]
    assert "checksum" not in str(web.log[-1].headers).lower()
