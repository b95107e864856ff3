"""What a user is told about a scan."""

from dataclasses import dataclass, field

from lfbp_core.support.messages import log, warn


@dataclass
class Remarks:
    """Sentences on what was assumed or decided. Those that are also `doubts` may mean a wrong image."""

    notes: list[str] = field(default_factory=list)
    doubts: set[str] = field(default_factory=set)

    def note(self, sentence: str) -> None:
        self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        self.notes.append(sentence)
        self.doubts.add(sentence)

    @property
    def warnings(self) -> list[str]:
        """The doubts, in the order in which they were noted."""
        return [sentence for sentence in self.notes if sentence in self.doubts]

    def tell(self) -> None:
        for sentence in self.notes:
            (warn if sentence in self.doubts else log.info)("%s", sentence)
