"""Which step the plant is at, as far as a controller without a clock can tell."""

from treeloop.common.protocol.frames import STEP_WRAP, Frame
from treeloop.sides.side import MOST_SKEW_STEPS

# From half a wrap on, the plant's side takes a command for another step's, and reports no skew.
_FURTHEST_AHEAD_STEPS = STEP_WRAP // 2 - MOST_SKEW_STEPS


class StepCount:
    """Counts the commands, and lets the frames correct that count.

    A frame from a later step moves it on. So does the plant's word that commands come late. If they
    come early, it waits.
    """

    def __init__(self, frame_delays: tuple[int, int], longest_command_delay: int) -> None:
        self.step = 0  # that the next command is for
        self._soonest, self._latest = frame_delays
        self._command_delay = longest_command_delay
        self._steps_to_wait = 0
        self._corrected_until = -1  # a skew reported up to this step predates the last correction

    def begin(self, frame_step: int) -> None:
        """Start from the first frame of a session, unless the count already fits that."""
        self._steps_to_wait, self._corrected_until = 0, -1
        if not 0 <= self.step - frame_step <= self._latest:
            self.step = frame_step

    def advance(self, newest_frame_step: int) -> int | None:
        """Return the step to make a command for and count it, or None to let this call pass."""
        earliest = newest_frame_step + self._soonest
        if self._steps_to_wait and self.step > earliest:
            self._steps_to_wait -= 1
            return None
        step = max(self.step, earliest)
        self.step, self._steps_to_wait = step + 1, 0
        return step

    def correct(self, newest: Frame) -> bool:
        """Follow what the newest frame says. Return false if the count is too far ahead."""
        if self.step - newest.step > _FURTHEST_AHEAD_STEPS:
            return False
        if not newest.skew or newest.step <= self._corrected_until:
            return True
        if newest.skew > 0:
            self.step += newest.skew
        else:
            ahead = min(-newest.skew, self.step - newest.step - self._soonest)
            if ahead > MOST_SKEW_STEPS:
                return False
            self._steps_to_wait = max(0, ahead)
        self._corrected_until = self.step - 1 + self._command_delay
        return True
