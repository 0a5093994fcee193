"""A model of a DCS that tracks, ramps, jitters, answers late, restarts with zeros and clears tags."""

import math
from collections import deque
from dataclasses import dataclass

PERIOD, SHED_AFTER = 10, 120
FIRST_SCAN = 40  # seconds of zeros after a restart


@dataclass
class Written:
    """One write as the DCS saw it, and what truly became of it."""

    client: str
    key: str
    value: float
    time: float
    landed: float | None = None  # when the tag took the value
    disturbed: bool = False  # something other than its writer then kept the set-point from showing it


class Dcs:
    def __init__(self, rng, judge):
        self._rng, self._judge = rng, judge
        # Its habits, which are no faults and never end.
        self._latency = PERIOD * rng.choice([0, 0, 0.3, 0.9, 1.5, 2.2])
        self._ramp = rng.choice([None, None, 0.04])  # of b, per second
        self._tracks = rng.random() < 0.3  # a is in local, and follows its noisy measurement
        self._beat_type = rng.choice(["Byte", "Int16", "Float"])
        self.tags = {"enable": True, "heartbeat": rng.choice([None, 0, 77]), "status": 0}
        self.tags |= {"setpoint:a": 5.0, "setpoint:b": 5.0}
        self.time, self.boots, self.faults, self._y = 0.0, 0, {}, 10.0
        self._coming, self._ramping = deque(), None

    def has(self, fault):
        return self.time < self.faults.get(fault, 0)

    def begin(self, fault, seconds):
        if fault == "restart":
            self.boots += 1
            self.faults["first scan"] = self.time + seconds + FIRST_SCAN
            self._coming.clear()
        if fault in ("restart", "cleared"):
            self.tags |= {"heartbeat": self._rng.choice([None, 0]), "status": 0}
        if fault == "nudged":
            self.tags["setpoint:b"], self._ramping = self._rng.uniform(-0.5, 10.5), None
        if fault in ("restart", "nudged"):
            self._judge.disturbed(self.time)
        self.faults[fault] = self.time + seconds

    def switch(self, on):
        self.tags["enable"] = on
        self._judge.switched(on, self.time)

    def run_to(self, time):
        while self._coming and self._coming[0][0] <= time:
            due, write = self._coming.popleft()
            self._advance(due)
            self._take(write)
        self._advance(time)

    def read(self):
        """(value, status, type) by tag."""
        noise, started = self._rng.uniform, not self.has("first scan")
        tags = {key: (value, "Good", "Double") for key, value in self.tags.items()}
        beat = self.tags["heartbeat"]
        tags["heartbeat"] = (beat, "BadWaitingForInitialData" if beat is None else "Good", self._beat_type)
        tags["enable"] = (self.tags["enable"] and started, "Bad" if self.has("bad enable") else "Good", "Boolean")
        feed = 5 + 3 * math.sin(self.time / 130)
        tags["measurement:feed"] = (feed, "Bad" if self.has("bad input") else "Good", "Double")
        tags["measurement:y"] = (35.0 if self.has("overheat") else self._y, "Good", "Double")
        tags["remote:a"] = (not self._tracks, "Good", "Boolean")
        tags["low_limit:a"] = (noise(-46, -44) * started, "Good", "Double")
        tags["high_limit:a"] = (noise(54, 56) * started, "Good", "Double")
        if self._tracks:
            tags["setpoint:a"] = (noise(4, 6), "Good", "Double")
        return tags

    def write(self, client, key, value):
        write, is_setpoint = Written(client, key, value, self.time), key.startswith("setpoint")
        self._judge.write(write)
        if is_setpoint and self.has("refuse"):
            return "BadNotWritable"
        if not (is_setpoint and self.has("ignore")) and not (key == "heartbeat" and self.has("deaf")):
            due = self.time + self._latency + 2 * PERIOD * self.has("slow")
            self._coming.append((max(due, self._coming[-1][0]) if self._coming else due, write))
        return "Good"

    def _take(self, write):
        if write.key == "setpoint:b" and self._ramp:
            self._ramping = write
        else:
            self._land(write)

    def _land(self, write):
        self.tags[write.key], write.landed = write.value, self.time
        self._judge.landed(write)

    def _advance(self, time):
        seconds, self.time = time - self.time, time
        steady = self.tags["setpoint:a"] + self.tags["setpoint:b"]
        self._y += (steady - self._y) * -math.expm1(-seconds / 20)
        if write := self._ramping:
            left = write.value - self.tags[write.key]
            if abs(left) > self._ramp * seconds:
                self.tags[write.key] += math.copysign(self._ramp * seconds, left)
            else:
                self._ramping = None
                self._land(write)
