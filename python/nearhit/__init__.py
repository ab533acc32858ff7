"""Policies in Python for nearhit's simulator, which runs as `nearhit env`."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

__all__ = ["Env", "Policy", "Question", "score", "serve"]

Question = dict[str, Any]
"""One line from the simulator."""
Policy = Callable[[Question], int]
"""Returns the index of one of question["observation"]["options"]."""
_Arrays = dict[str, NDArray[Any]]


def _checked(greeting: Question) -> Question:
    if greeting["protocol"] != 1:
        raise RuntimeError(
            f"nearhit speaks protocol {greeting['protocol']}, and this package 1; install both from one release"
        )
    return greeting


class _Simulator:
    def __init__(self, traces: str, scenario: str, program: str) -> None:
        command = [program, "env", f"--traces={traces}", f"--scenario={scenario}"]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, encoding="utf-8"
        )
        self.greeting = _checked(json.loads(self._read_line()))
        self._integers = set(self.greeting.get("integers", []))

    def _with_integers(self, fields: Question) -> Question:
        return {name: int(value) if name in self._integers else value for name, value in fields.items()}

    def _read_line(self) -> str:
        assert self._process.stdout
        if not (line := self._process.stdout.readline()):
            status = self._process.wait()
            self.close()
            raise RuntimeError(f"nearhit env ended with status {status}; see what it printed above")
        return str(line)

    def send(self, name: str, number: int) -> Question:
        print(json.dumps({name: int(number)}), file=self._process.stdin, flush=True)
        # A vector environment takes each field's type from its first value, so a float must not look like an int.
        question: Question = json.loads(self._read_line(), parse_int=float, object_hook=self._with_integers)
        return question

    def close(self) -> None:
        # Closing its input would not end it while a forked process holds a copy of that pipe.
        self._process.kill()
        with suppress(BrokenPipeError):
            self._process.__exit__(None, None, None)


class Env(gymnasium.Env[_Arrays, int]):
    """An episode is one run of a whole site, and a step is one decision for any of its viewers.

    The reward is the QoE of all segments that arrived before the next decision. An action that the mask
    rules out counts as 0,
    which is what the player asked for. The info is the whole question; at the end it has the run's "metrics".
    A site never ends, so the end of a run is a truncation, and repeats the last observation.
    """

    def __init__(self, traces: str, scenario: str = "paper", program: str = "nearhit") -> None:
        self._simulator = _Simulator(traces, scenario, program)
        self.state_features: list[str] = self._simulator.greeting["state_features"]
        self.option_features: list[str] = self._simulator.greeting["option_features"]
        self._most: int = self._simulator.greeting["max_options"]
        self._count = 0
        self._last: _Arrays = {}
        limit = float(np.finfo(np.float32).max) / 2
        self.action_space = spaces.Discrete(self._most)
        self.observation_space = spaces.Dict(
            state=spaces.Box(-limit, limit, (len(self.state_features),)),
            options=spaces.Box(-limit, limit, (self._most, len(self.option_features))),
            action_mask=spaces.MultiBinary(self._most),
        )

    def action_masks(self) -> NDArray[np.bool_]:
        """Says which actions are possible now."""
        return np.arange(self._most) < self._count

    def _arrays(self, question: Question) -> _Arrays:
        if "metrics" in question:
            self._count = 0
            return {name: array.copy() for name, array in self._last.items()}
        given = np.array(question["options"], np.float32).reshape(-1, len(self.option_features))
        self._count = len(given)
        options = np.zeros((self._most, len(self.option_features)), np.float32)
        options[: self._count] = given
        state = np.array(question["state"], np.float32)
        self._last = {"state": state, "options": options, "action_mask": self.action_masks().astype(np.int8)}
        return self._last

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[_Arrays, Question]:
        super().reset(seed=seed)
        question = self._simulator.send("reset", int(self.np_random.integers(2**32, 2**53)) if seed is None else seed)
        if "metrics" in question:
            raise RuntimeError("this scenario leaves a policy no choice; give it at least two rungs")
        return self._arrays(question), question

    def step(self, action: int) -> tuple[_Arrays, float, bool, bool, Question]:
        if self._count == 0:
            raise gymnasium.error.ResetNeeded("call reset() to begin a run")
        question = self._simulator.send("action", action if 0 <= action < self._count else 0)
        return self._arrays(question), float(question["reward"]), False, "metrics" in question, question

    def close(self) -> None:
        self._simulator.close()


gymnasium.register("nearhit/Site-v0", entry_point="nearhit:Env")


def score(
    policy: Policy, traces: str, scenario: str = "paper", seeds: Iterable[int] = range(1, 6), program: str = "nearhit"
) -> list[dict[str, float]]:
    """Returns the figures of one run for each seed. The default seeds are those of `nearhit eval`."""
    results = []
    with closing(_Simulator(traces, scenario, program)) as simulator:
        for seed in seeds:
            question = simulator.send("reset", seed)
            while "metrics" not in question:
                question = simulator.send("action", policy(question))
            results.append(question["metrics"])
    return results


def serve(policy: Policy) -> None:
    """Answers on standard input and output, for `nearhit eval --policies 'exec:python3 mine.py'`."""
    _checked(json.loads(sys.stdin.buffer.readline()))
    for line in sys.stdin.buffer:
        print(json.dumps({"action": int(policy(json.loads(line)))}), flush=True)
