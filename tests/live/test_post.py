"""The letters between workers, on real sockets in one process."""

import contextlib
import socket
import tracemalloc
from concurrent.futures import Future

import numpy as np
import pytest
from scipy import sparse

from rayopt.runtime import post as posts
from rayopt.runtime.post import Post
from rayopt.runtime.routes import Transit
from tests.live.support import teams_on

PAIR = sparse.csr_array(np.array([[0.0, 1.0], [1.0, 0.0]]))


@pytest.fixture
def pair():
    """Connect two posts. A whole letter of either is `news[worker]`."""
    with contextlib.ExitStack() as stack:

        def connected(host="127.0.0.1"):
            teams, together = teams_on(PAIR, 2)
            both = [stack.enter_context(contextlib.closing(Post(k, host))) for k in range(2)]
            together(post.connect(team) for post, team in zip(both, teams, strict=True))
            news = [b"first of 0", b"first of 1"]
            for k, post in enumerate(both):
                post.begin(lambda _, k=k: news[k])
            return *both, news

        yield connected


def read(receiver, sender, count):
    """Let both posts work until so many letters have come: (whole, content) for each."""
    letters = []
    for _ in range(10_000):
        sender.receive(0.0)
        letters += [(letter.whole, letter.content) for letter in receiver.receive(0.002)]
        if len(letters) >= count:
            return letters
    raise AssertionError(f"only {letters} came")


class Calls:
    """Ray's calls to one post, which the test completes as it likes."""

    def __init__(self, post):
        self.post, self.made = post, []

    def __call__(self, *arguments):
        self.made.append((arguments, Future()))
        return self.made[-1][1]

    def complete(self, k):
        arguments, future = self.made[k]
        future.set_result(self.post.deliver(*arguments))


def test_a_series_opens_with_a_whole_letter_and_changes_follow_in_order(pair):
    a, b, _ = pair()
    for change in (b"one", b"two"):
        a.send(1, change)
    assert read(b, a, 3) == [(True, b"first of 0"), (False, b"one"), (False, b"two")]
    assert (a.lines, a.stranded) == (1, [])


def test_a_letter_larger_than_the_kernels_buffers_arrives_whole(pair):
    a, b, _ = pair()
    a.send(1, large := np.random.default_rng(0).bytes(3_000_000))
    assert read(b, a, 2)[1] == (False, large)


def test_nothing_queues_for_a_neighbour_that_does_not_read(pair):
    a, b, news = pair()
    tracemalloc.start()
    for k in range(20_000):  # 20 MB
        news[0] = b"whole %d" % k
        a.send(1, bytes(1000))
    held = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert held < 50_000 and a.bytes_sent < 1_000_000
    letters = []
    while (True, b"whole 19999") not in letters:
        letters += read(b, a, 1)
    a.send(1, b"change")
    assert letters[-1] == (True, b"whole 19999") and read(b, a, 1) == [(False, b"change")]


def test_letters_of_an_old_series_are_dropped_and_those_of_a_new_one_kept(pair):
    a, b, _ = pair()
    read(b, a, 1)
    b.send(0, b"old")
    a.begin(lambda _: b"second of 0")
    assert b.receive(0.05) == []
    b.begin(lambda _: b"second of 1")
    assert [letter.content for letter in b.receive(0.0)] == [b"second of 0"]
    assert read(a, b, 1) == [(True, b"second of 1")]


def test_a_caller_without_the_secret_gets_no_line(pair, monkeypatch):
    strangers, dial = [], posts.dial

    def after_a_stranger(endpoint, name):
        strangers.append(dial(endpoint._replace(secret=bytes(32)), name))
        return dial(endpoint, name)

    monkeypatch.setattr(posts, "dial", after_a_stranger)
    a, b, _ = pair()
    assert read(b, a, 1) == [(True, b"first of 0")]
    with strangers[0] as stranger:
        assert stranger.recv(100) == b""


def test_a_broken_line_gives_way_to_calls_which_repair_what_was_lost(pair):
    a, b, news = pair()
    read(b, a, 1)
    b._peers[0].line.socket.shutdown(socket.SHUT_RDWR)
    while not (a.stranded and b.stranded):
        a.receive(0.002), b.receive(0.002)
    news[0] = b"latest"
    a.introduce({1: (calls := Calls(b))})
    a.receive(0.0)
    calls.complete(0)
    assert read(b, a, 1) == [(True, b"latest")] and not a.stranded


def test_calls_go_one_at_a_time_are_repeated_if_lost_and_may_be_overtaken(pair):
    a, b, news = pair(host=None)
    assert (a.lines, a.stranded) == (0, [1])
    a.introduce({1: (calls := Calls(b))})
    for k in range(100):
        news[0] = b"whole %d" % k
        a.send(1, b"change")
    assert len(calls.made) == 1
    calls.made[0][1].set_exception(ConnectionError())
    while len(calls.made) < 2:
        a.receive(0.05)
    calls.complete(1)
    assert read(b, a, 1) == [(True, b"whole 99")]
    b.deliver(*calls.made[0][0])  # the call that had failed runs after all
    assert b.receive(0.0) == []


def test_a_call_that_was_meant_for_another_run_is_ignored(pair):
    (a, b, _), (_, later, _) = pair(host=None), pair(host=None)
    a.introduce({1: (calls := Calls(b))})
    a.receive(0.0)
    later.deliver(*calls.made[0][0])
    calls.complete(0)
    assert later.receive(0.0) == [] and len(b.receive(0.0)) == 1


@pytest.mark.parametrize("offset", [0.0, 3600.0, -86_400.0])
def test_delays_are_measured_whatever_the_other_clock_shows(offset):
    here, there, random = Transit(), Transit(), np.random.default_rng(0)
    errors = []
    for now in 1e5 + np.arange(200) / 100:
        out, back = 0.002 + random.exponential(0.001, 2)
        there.delay(now, now + out + offset, here.least)
        errors.append(here.delay(now + offset, now + back, there.least) - back)
    assert np.abs(errors[50:]).max() < 1e-4
