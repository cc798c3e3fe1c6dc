"""What happens at one moment, in any kind of simulation: changes start and end, and people move."""

from abc import ABC, abstractmethod

from sir_pipeline.engine.algebra.evaluator import Evaluator
from sir_pipeline.engine.algebra.readings import Readings
from sir_pipeline.engine.lanes.control import Variable, rarely, while_any
from sir_pipeline.engine.lanes.styles import Store
from sir_pipeline.engine.lanes.values import Lanes, Mask, Whole
from sir_pipeline.engine.timeline import Timeline


class EventLoop(ABC):
    """Events are handled in rounds, since a move can make a condition true, and a change can make another start.

    In a round, what the clock has made due comes first. Then people move, or if none do, triggers are looked at.
    """

    def __init__(self, readings: Readings, timeline: Timeline, evaluator: Evaluator, due: float) -> None:
        self._readings, self.timeline = readings, timeline
        self.style, self.slots = evaluator.style, evaluator.tape.slots
        self.due = Variable(due)
        """1 in the lanes that need another round."""

    @abstractmethod
    def _enter(self, going: Mask) -> Store:
        """Advance the timeline, and give the values of all that is read between steps."""

    @abstractmethod
    def _move(self, values: Store, moving: Mask) -> None:
        """Make the moves of the changes that are fresh."""

    @abstractmethod
    def _give_up(self, endless: Mask) -> None:
        """Changes start and end each other for ever in these lanes."""

    def _triggered(self, change: Whole, only: Mask) -> None:  # noqa: B027  Only an error estimate needs to know.
        """A condition has just set this change off."""

    def _after_a_round(self, values: Store, going: Mask) -> None:  # noqa: B027  Only some have measures to read.
        """In the lanes where nothing more is `due`, these are the values that last."""

    def take_up_what_is_due(self, time: Lanes) -> None:
        rounds = Variable(0.0)
        for going in while_any(lambda: self.due.value > 0.0):
            self.due.set(0.0)
            values = self._enter(going)
            if self._readings.moves:
                self._move_if_due(values, going)
            self.look_at_triggers(values, time, going & self.due.value.equals(0.0))
            self._after_a_round(values, going)
            rounds.set(rounds.value + 1.0)
            self._give_up(endless := (self.due.value > 0.0) & (rounds.value > self._readings.most_rounds))
            self.due.set(0.0, endless)

    def _move_if_due(self, values: Store, only: Mask) -> None:
        fresh, movers = self.timeline.fresh, self._readings.movers
        for change in self.style.each(movers):
            self.due.set(1.0, only & (fresh[change] > 0.0))
        with rarely(moving := self.due.value > 0.0):
            self._move(values, moving)
            for change in self.style.each(movers):
                fresh.cell(change).set(0.0, only)

    def look_at_triggers(self, values: Store, time: Lanes, only: Mask) -> None:
        table = [(change, self.slots[when], self.slots[until]) for change, when, until in self._readings.triggers]
        for change, when, until in self.style.rows_of(table):
            self._triggered(change, self.timeline.trigger(change, values[when], values[until], time, only, self.due))
