"""What a reading says of a file: that something was assumed, or that it is in doubt.

A note's class tells which. Each is also the very sentence that users read and that runs store.
"""

from typing import Self

_WARNING = "Warning: "


class Note(str):
    """Something that was assumed or found, and that needs no action."""

    @staticmethod
    def from_stored(sentence: str) -> "Note":
        """Give its class back to a note that was stored as its sentence."""
        if sentence.startswith(_WARNING):
            return WarningNote(sentence.removeprefix(_WARNING))
        return Note(sentence)


class WarningNote(Note):
    """A doubt about the reading, which the user should check.

    Attributes:
        text: The doubt itself, without the word that opens the sentence.
    """

    text: str

    def __new__(cls, text: str) -> Self:
        note = super().__new__(cls, _WARNING + text)
        note.text = text
        return note

    def __reduce__(self) -> tuple[type[Self], tuple[str]]:
        # pandas copies a table's notes, and Dask sends them to its workers.
        return type(self), (self.text,)


class ImplausibleNote(WarningNote):
    """A reading that no market would give. lvgp never advises an option that leads to one."""
