"""Where a matrix-free fit stands: shown to the user, and offered to the checkpoint."""

from dataclasses import astuple, dataclass

import numpy as np

from ...arrays import Array
from ...progress import Report, TimeLeft
from ..checkpoint import Checkpoint
from .probes import Tally
from .state import Descent, State
from .system import Transforms

_USUAL_STEPS = 3  # of a round, once the first has come near


@dataclass(frozen=True)
class Pace:
    """The counters at the start of a round."""

    number: int = 0
    steps: int = 0
    full: bool = False  # its probes are those of the error bars
    probes: int = 0  # that the last round needed
    idle: int = 0  # rounds since the smallest move
    least_move: float = np.inf

    def after(self, steps: int, probes: int, move: float) -> "Pace":
        is_new = move < self.least_move or probes > self.probes  # more probes move the answer
        idle, least = (0, move) if is_new else (self.idle + 1, self.least_move)
        return Pace(self.number + 1, self.steps + steps, self.full, probes, idle, least)


class Journal:
    """A checkpoint holds the state at the start of a round, and whatever that round has done."""

    def __init__(self, checkpoint: Checkpoint, report: Report, transforms: Transforms) -> None:
        self._checkpoint, self._report, self._transforms = checkpoint, report, transforms
        self._saved: dict[str, Array] = checkpoint.load() or {}
        self._time_left, self._number, self._later_probes, self._probed = TimeLeft(), 0, 0, 0

    def resumed(self) -> tuple[Pace, State] | None:
        if not self._saved:
            return None
        number, steps, full, self._transforms.pixels = self._saved["pace"].tolist()
        probes, idle, least_move = self._saved.get("trend", (0, 0, np.inf))  # from format 3 on
        pace = Pace(number, steps, bool(full), int(probes), int(idle), float(least_move))
        return pace, State.restored(self._saved)

    def begin(self, pace: Pace, state: State, later_probes: int) -> None:
        """A round, after which at least `later_probes` are still to come."""
        self._number, self._later_probes, self._probed = pace.number, later_probes, 0
        if self._saved and self._saved["pace"][0] == pace.number:
            return  # it is being resumed
        counters = np.array([*astuple(pace)[:3], self._transforms.pixels])
        self._saved = {**state.saved(), "pace": counters, "trend": np.array(astuple(pace)[3:])}
        self._checkpoint.offer(self._saved)

    def tally(self) -> tuple[Tally | None, bool]:
        """This round's probes so far, and whether they are sound."""
        saved = self._part("probes")
        return (Tally.restored(saved), bool(saved["sound"])) if saved else (None, True)

    def descent(self) -> Descent | None:
        if not (saved := self._part("steps")):
            return None
        self._transforms.pixels = int(saved["transforms"])
        return Descent.restored(saved)

    def probed(self, sound: bool, tally: Tally) -> None:
        self._offer("probes", {**tally.saved(), "sound": np.array(sound)})
        done = int(tally.positive.probes)
        self._time_left.did("probes", max(0, done - self._probed))
        self._probed = done
        self._tell(f"probe {done} of {tally.goal}", tally.goal - done, _USUAL_STEPS)

    def stepped(self, descent: Descent) -> None:
        self._offer("steps", {**descent.saved(), "transforms": np.array(self._transforms.pixels)})
        self._time_left.did("steps")
        count, size = descent.sizes.size, descent.sizes[-1]
        text = f"step {count}: chi-square {descent.chi_square:.3g}, last move {size:.2g} sd"
        self._tell(text, 0, np.log10(1 + 10 * min(size, 100)))

    def tell(self, text: str) -> None:
        self._report(f"round {self._number + 1}, {text}")

    def _tell(self, text: str, probes: int, steps: float) -> None:
        steps += _USUAL_STEPS * bool(self._later_probes)
        self.tell(text + self._time_left.of(probes=probes + self._later_probes, steps=steps))

    def _offer(self, part: str, arrays: dict[str, Array]) -> None:
        self._saved = self._saved | {f"{part}/{name}": x for name, x in arrays.items()}
        self._checkpoint.offer(self._saved)

    def _part(self, part: str) -> dict[str, Array]:
        names = (name.partition("/") for name in self._saved)
        return {tail: self._saved[f"{part}/{tail}"] for head, _, tail in names if head == part}
