"""What the demo's stories share: the service's outputs, told beside the simulator's truth."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import streamid_sim
from rich.console import Console

from streamid._core.messages import Event, Model
from streamid._core.settings import Method
from streamid._measurement.records import Records

RATE_HZ = 50


class Story(ABC):
    """Prints models and events as they come, and at the end what they add up to.

    It is told for `length_s` of stream time from `start_s`, by a service with these `records` and `method`.
    """

    length_s: float
    start_s: float
    records = Records()
    method: Method | None = None

    def __init__(self, console: Console) -> None:
        self._console = console

    @abstractmethod
    def chunks(self, rows: int) -> Iterator[streamid_sim.Recording]:
        """The readings, which may go on after the story's end."""

    @abstractmethod
    def begin(self, url: str, speed: float) -> None: ...

    @abstractmethod
    def tell(self, message: Model | Event) -> None: ...

    @abstractmethod
    def sum_up(self) -> None: ...

    def _invite(self, url: str) -> None:
        self._say(f"Watch it live at {url}/ (beside /models and /metrics).\n", "bold")

    def _say_when_ready(self, models: list[Model]) -> None:
        ready = next((model for model in models if model.status == "ready"), None)
        at = ready and minutes(self._second(ready.time))
        self._say(f"The model was ready at {at}." if at else "No model was ready.")

    def _say_event(self, event: Event, style: str = "bold yellow") -> None:
        self._say(f"{minutes(self._second(event.detected_at)):>6}  {event.summary}", style)

    def _second(self, time_s: float) -> float:
        return round(time_s - self.start_s, 4)

    def _say(self, text: str, style: str | None = None) -> None:
        self._console.print(text, style=style, markup=False, highlight=False)


def minutes(second: float) -> str:
    return "{}:{:02}".format(*divmod(round(second), 60))
