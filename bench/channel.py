"""The loss of one direction of a link."""

import random


class Channel:
    """Independent loss, Gilbert bursts counted in packets, or fades measured in time."""

    def __init__(self, direction: str, seed: int | str, loss: float, burst: float, fade_ms: float = 0) -> None:
        self.loss, self.burst, self.fade = loss, burst, fade_ms / 1e3
        self.rng = random.Random(f"{seed} {'fade' if self.fade else direction}")
        self.bad, self.until = True, 0.0

    def drops(self, now: float) -> bool:
        if not self.loss:
            return False
        odds = self.loss / (1 - self.loss)
        if self.fade:
            while self.until <= now:
                self.bad = not self.bad
                self.until += self.rng.expovariate(1 / self.fade if self.bad else odds / self.fade)
            return self.bad
        if self.burst <= 1:
            return self.rng.random() < self.loss
        draw = self.rng.random()
        self.bad = draw >= 1 / self.burst if self.bad else draw < odds / self.burst
        return self.bad
