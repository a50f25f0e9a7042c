"""Keeps a run's processes going, as an init system would, and passes on what they say and ask."""

import os
import sched
import signal
import time
from multiprocessing.connection import wait

from faults.processes import Child

_RESTART_SECONDS = 0.3


class Supervisor:
    def __init__(self, listener):
        """`listener` has `said(child, text)`, `exited(child, status)` and a method for each question."""
        self._listener = listener
        self.running = {}
        self._services, self._unfinished = {}, {}
        self._timers = sched.scheduler()

    def start(self, name, work, *, restart=False):
        self.running[name] = Child(name, work)
        if restart:
            self._services[name] = work

    def retire(self, name):
        self._services.pop(name, None)

    @property
    def is_idle(self):
        """No fault is waiting to begin or end, and no process to be restarted."""
        return self._timers.empty()

    def later(self, seconds, action, *arguments):
        self._timers.enter(seconds, 0, action, arguments)

    def hasten(self, action, seconds):
        for timer in self._timers.queue:
            if timer.action == action:
                self._timers.cancel(timer)
                self.later(seconds, action, *timer.argument)

    def run_until(self, condition, seconds):
        give_up = time.monotonic() + seconds
        while True:
            next_timer = self._timers.run(blocking=False)
            if condition() or time.monotonic() > give_up:
                return condition()
            children = list(self.running.values())
            ends = [end for child in children for end in (child.output, child.line)]
            ready = wait(ends, 0.5 if next_timer is None else next_timer)
            for child in children:
                if child.output in ready:
                    self._read_output(child)
                elif child.line in ready:
                    self._take_question(child)

    def stop(self):
        for child in self.running.values():
            child.signal(signal.SIGKILL)
        while self.running:
            self.running.popitem()[1].reap()

    def _read_output(self, child):
        if output := os.read(child.output, 1 << 16):
            *lines, self._unfinished[child] = (self._unfinished.get(child, b"") + output).split(b"\n")
            for line in lines:
                self._listener.said(child, line.decode(errors="replace"))
            return
        del self.running[child.name]
        self._listener.exited(child, child.reap())
        if child.name in self._services:
            self.later(_RESTART_SECONDS, self._restart, child.name)

    def _restart(self, name):
        if name in self._services:
            self.start(name, self._services[name])

    def _take_question(self, child):
        try:
            question, *arguments = child.line.recv()
        except (EOFError, OSError):
            # It is dying, and its output is about to end.
            time.sleep(0.005)
            return
        getattr(self._listener, question)(child, *arguments)
