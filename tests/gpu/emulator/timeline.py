"""Streams whose work completes late and out of order, so that a missing wait gives a wrong result.

Nothing runs until the host waits. Then only what the wait depends on is sure to run, with a
random amount of other streams' work in between.
"""

import random
import threading
from collections import deque


class Timeline:
    def __init__(self, seed):
        self.random, self.lock = random.Random(seed), threading.RLock()
        self.queues, self.log = [], []

    def new_queue(self):
        self.queues.append(deque())
        return self.queues[-1]

    def _step(self, queue):
        """Do a queue's first task; for a wait, first do what its event depends on."""
        task = queue[0]
        if isinstance(task, Marker):
            if task.queue is not queue and not task.reached:
                return self._step(task.queue)
            task.reached = True
        queue.popleft()
        return None if isinstance(task, Marker) else task()

    def run_until(self, marker):
        with self.lock:
            self.log.append(("host waits", sum(map(bool, self.queues))))
            while not marker.reached:
                others = [queue for queue in self.queues if queue]
                self._step(
                    self.random.choice(others) if self.random.random() < 0.2 else marker.queue
                )


class Marker:
    def __init__(self, queue):
        self.queue, self.reached = queue, False
        queue.append(self)
