"""The thread that steps one worker's agents as the wall clock runs, and carries their letters.

It only ever measures time that has passed, so the nodes' clocks may show anything. The workers stay
together by Lamport's rule: one that hears of a later tick than its own moves up to it. One that
wakes late makes up no more than the flow's delay margin, so when all stall, flow time stalls too.
"""

import math
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from rayopt.methods.live.pace import Timing
from rayopt.methods.live.scheme import Live
from rayopt.numerics.arrays import Array
from rayopt.numerics.threads import available_cores
from rayopt.runtime.post import Letter, Post
from rayopt.runtime.rounds import Rounds
from rayopt.runtime.rounds.events import Logged, Stepped

T = TypeVar("T")
_IDLE = 0.1  # seconds between looks at the post, with no step due
_WINDOW = 40  # recent steps and delays by which the pace is set
_RARE = 0.9  # the quantile of those, above which a delay is a hiccup that the flow rides out
_DELAYS_KEPT = 24  # each time that the driver looks, evenly spread over those since the last


class Clock:
    def __init__(self, agents: Live, post: Post) -> None:
        self._agents = agents
        self._post = post
        self._period = math.inf  # seconds for each tick
        self._horizon = 0  # the tick at which the agents wait for the driver
        self._thread: threading.Thread | None = None
        self._stopping = False
        self._failure: BaseException | None = None
        self._halted = threading.Event()  # set at the horizon, and on a failure
        self._gate, self._lock = threading.Lock(), threading.Lock()
        self._latencies: deque[float] = deque(maxlen=_WINDOW)
        self._delays: deque[float] = deque(maxlen=_WINDOW)
        self._work: deque[tuple[float, int]] = deque(maxlen=_WINDOW)  # processor time, and ticks
        self._tick_seconds = 0.0  # that the last tick took to integrate
        self._steps: list[tuple[int, float, Array]] = []  # tick, seconds, who sent
        self._arrivals: list[tuple[float, int, float]] = []  # seconds, sender, delay
        self._machine = socket.gethostname(), available_cores()
        post.stop_user()  # the clock of an earlier fit, should that have been abandoned
        post.stop_user = self.stop

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Have the agents and their costs to oneself. The gate makes two threads take turns."""
        with self._gate:
            self._lock.acquire()
        try:
            yield
        finally:
            self._lock.release()

    def between_steps(self, rounds: Rounds[T]) -> Rounds[T]:
        """Do some rounds' arithmetic between steps. The agents go on while an answer is awaited."""
        reply = None
        while True:
            with self._turn():
                if self._failure is not None:
                    raise self._failure
                try:
                    request = rounds.send(reply)
                except StopIteration as end:
                    return end.value
            reply = yield request

    def rehearse(self) -> None:
        """Time a step before the first. The one before it fills the costs' caches."""
        self._agents.rehearse()
        began, spent = time.monotonic(), time.thread_time()
        self._agents.rehearse()
        self._tick_seconds = time.monotonic() - began
        self._latencies.append(self._tick_seconds)
        self._work.append((time.thread_time() - spent, 1))

    def begin(self) -> None:
        """Have every agent here send its first message."""
        agents = self._agents
        agents.begin()
        self._post.begin(agents.whole)
        self._steps.append((agents.ticks, agents.team.seconds, np.ones(len(agents.team), bool)))

    def set(self, period: float, horizon: int) -> None:
        self._period, self._horizon = period, horizon
        self._halted.clear()
        self._post.wake()

    def start(self) -> None:
        self.catch_up()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="rayopt clock", daemon=True)
        self._thread.start()

    def wait(self, seconds: float) -> None:
        """Let the agents run for so long, or until they can go no further."""
        self._halted.wait(seconds)

    def stop(self) -> None:
        if self._thread is not None:
            self._stopping = True
            self._post.wake()
            self._thread.join()
            self._thread = None

    def catch_up(self) -> None:
        """Read the letters that came during a pause. Their delays say nothing of the way."""
        while letters := self._post.receive(0.0):
            self._agents.hear(letters)

    def _run(self) -> None:
        try:
            with np.errstate(all="ignore"):  # overflow is for the driver's next look to find
                self._keep_time()
        except BaseException as error:
            self._failure = error
            self._halted.set()

    def _keep_time(self) -> None:
        agents, post = self._agents, self._post
        reach = 1 + math.floor(agents.margin)
        due = free_since = time.monotonic()
        spent = time.thread_time()
        while not self._stopping:
            if agents.ticks >= self._horizon:
                self._halted.set()
            resting = agents.ticks >= self._horizon or not agents.ready
            behind = agents.newest > agents.ticks
            letters = post.receive(_IDLE if resting else 0 if behind else due - time.monotonic())
            arrived = time.monotonic()
            if not (letters or resting or behind or arrived >= due):
                continue
            with self._turn():
                if letters:
                    self._note(letters)
                    agents.hear(letters)
                now, period = time.monotonic(), self._period
                if resting:
                    due = free_since = now
                    continue
                owed = 0 if now < due else 1 + math.floor((now - due) / period)
                by_wall = agents.ticks + min(owed, reach)
                target = min(max(by_wall, agents.newest), self._horizon)
                if target <= agents.ticks:
                    continue
                count = self._step(target, reach)
                end, total = time.monotonic(), time.thread_time()
                self._latencies.append(end - max(min(due, arrived), free_since))
                self._work.append((total - spent, count))
            on_time = target == by_wall and owed <= reach
            due = due + owed * period if on_time else now + period
            free_since, spent = end, total

    def _step(self, target: int, reach: int) -> int:
        """Step to the target, and send. Returns how many ticks were integrated on the way."""
        agents, began = self._agents, time.monotonic()
        # Making up for missed ticks must not take so long that it makes the agents miss more.
        affordable = max(1, math.floor(self._period / (self._tick_seconds or self._period)))
        count = min(target - agents.ticks, reach, affordable)
        who, letters = agents.advance(target, count)
        self._tick_seconds = (time.monotonic() - began) / count
        self._steps.append((target, agents.team.seconds, who))
        for worker, letter in letters.items():
            self._post.send(worker, letter)
        return count

    def _note(self, letters: list[Letter]) -> None:
        # One for all, or those that piled up during one stall would set the pace for long.
        self._delays.append(letters[-1].delay)
        seconds = self._agents.team.seconds
        self._arrivals += [(seconds, letter.sender, letter.delay) for letter in letters]

    def timing(self) -> Timing:
        machine, cores = self._machine
        seconds, ticks = map(sum, zip(*self._work, strict=True))
        latencies, delays = sorted(self._latencies), sorted(self._delays) or [0.0]
        # A letter's delay includes any wait for its reader's step to end, so only the least adds.
        late = max(_quantile(latencies, _RARE) + delays[0], _quantile(delays, _RARE))
        return Timing(machine, seconds / ticks / cores, _quantile(latencies, 0.5), late)

    def report(self) -> float:
        """Tell the driver of the latest steps and delays. Returns the longest delay."""
        team, steps, arrivals = self._agents.team, self._steps, self._arrivals
        self._steps, self._arrivals = [], []
        if steps:
            ticks, seconds, sent = zip(*steps, strict=True)
            when = np.array(ticks, np.uint32), np.array(seconds, np.float32)
            team.report(Stepped(team.ids, self._agents.tick, *when, np.packbits(sent)))
        if arrivals:
            kept = arrivals[:: -(-len(arrivals) // _DELAYS_KEPT)]
            read, senders, delays = map(np.array, zip(*kept, strict=True))
            ends = {"sender": senders, "receiver": np.full(len(kept), self._post.worker)}
            team.report(Logged("delays", {"seconds": read, **ends, "delay": delays}))
        return max((delay for _, _, delay in arrivals), default=0.0)


def _quantile(ordered: list[float], share: float) -> float:
    return ordered[math.floor(share * (len(ordered) - 1) + 0.5)]
