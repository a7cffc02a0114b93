"""A frame of a scenario that cuts each step's bits into packets."""

from functools import cached_property
from typing import Self

from treeloop.common.protocol.frames import Format, Frame


class SplitFrame(bytes):
    """The bytes of the whole frame. Send those, or else each of its `packets`."""

    _made_of: tuple[Format, Frame, int] | None = None  # None for a step that sends nothing

    @classmethod
    def of(cls, form: Format, frame: Frame, session: int) -> Self:
        whole = cls(form.pack_frame(frame, session))
        whole._made_of = form, frame, session
        return whole

    @cached_property
    def packets(self) -> list[bytes]:
        """Each has the whole header and its share of the bits, and so is of use on its own."""
        if self._made_of is None:
            return []
        form, frame, session = self._made_of
        if form.packets == 1:
            return [bytes(self)]
        return [form.pack_frame(frame._replace(packet=i), session) for i in range(form.packets)]

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return bytes, (bytes(self),)
