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
        raise RuntimeError(f"nearhit speaks protocol {greeting['protocol']}, and this package 1; install both from one release")
    return greeting


class _Simulator:
    def __init__(self, traces: str, scenario: str, program: str) -> None:
        command = [program, "env", f"--traces={traces}", f"--scenario={scenario}"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, encoding="utf-8")
        self.greeting = _checked(self._read())

    def _read(self) -> Question:
        assert self._process.stdout
        if not (line := self._process.stdout.readline()):
            self.close()
            raise RuntimeError(f"nearhit env ended with status {self._process.returncode}; see what it printed above")
        question: Question = json.loads(line)
        return question

    def send(self, name: str, number: int) -> Question:
        print(json.dumps({name: int(number)}), file=self._process.stdin, flush=True)
        return self._read()

    def close(self) -> None:
        with suppress(BrokenPipeError):
            self._process.__exit__(None, None, None)


class Env(gymnasium.Env[_Arrays, int]):
    """An episode is one run of a whole site, and a step is one decision for any of its viewers.

    The reward is the QoE of all segments that arrived before the next decision. An action that the mask rules out counts as 0,
    which is what the player asked for. The info is the whole question; at the end it has the run's "metrics".
    """

    def __init__(self, traces: str, scenario: str = "paper", program: str = "nearhit") -> None:
        self._simulator = _Simulator(traces, scenario, program)
        self.state_features: list[str] = self._simulator.greeting["state_features"]
        self.option_features: list[str] = self._simulator.greeting["option_features"]
        self._most: int = self._simulator.greeting["max_options"]
        self._count = 0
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
        given = np.array(question.get("options", []), np.float32).reshape(-1, len(self.option_features))
        self._count = len(given)
        options = np.zeros((self._most, len(self.option_features)), np.float32)
        options[: self._count] = given
        state = np.array(question.get("state", [0] * len(self.state_features)), np.float32)
        return {"state": state, "options": options, "action_mask": self.action_masks().astype(np.int8)}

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
        return self._arrays(question), float(question["reward"]), "metrics" in question, False, question

    def close(self) -> None:
        self._simulator.close()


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
