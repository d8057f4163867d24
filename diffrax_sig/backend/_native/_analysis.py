"""Which nodes of a program are needed, where each runs, and which differ by lane."""

import collections
from collections.abc import Iterable, Sequence

from ._program import Loop, Program

Slot = tuple[int, int]


class Analysis:
    """What the emitter must know before it writes a line.

    Attributes:
        nodes: The live nodes of each region, in an order in which they can run.
        slots: For each loop, branch or set of draws, its live results.
        sources: What each live node reads.
        refilled: A loop whose lanes are at different turns, if there is one.
        uses: How often each node is read.
        varying: The nodes that differ by lane, and the buffers that hold such values.
    """

    def __init__(
        self, program: Program, outputs: Sequence[int], refilled: int | None = None
    ):
        self.program, self.refilled = program, refilled
        self.uses = collections.Counter(outputs)
        self.slots: dict[int, dict[int, int | None]] = collections.defaultdict(dict)
        self._owners = {
            region: number
            for number, node in enumerate(program.nodes)
            if node.name in ("loop", "branch")
            for region in _regions_of(node.detail)
        }
        self.sources: dict[int, Sequence[int]] = {}
        self._find_live(outputs)
        self.live = sorted(self.sources)
        self.nodes: dict[int, list[int]] = collections.defaultdict(list)
        for number in self.live:
            self.nodes[program.region_of(number)].append(number)
        self.varying: set[int] = set()
        if refilled is not None:
            carried = map(
                program.nodes[refilled].detail.arguments.__getitem__,
                self.slots[refilled],
            )
            self.varying.update(x for x in carried if not program.is_buffer(x))
        while self._spread():
            pass

    def size_of(self, number: int) -> int:
        """The live nodes that it stands for, with all inside a loop or a branch."""
        node = self.program.nodes[number]
        regions = _regions_of(node.detail) if node.name in ("loop", "branch") else ()
        return 1 + sum(
            self.size_of(x) for region in regions for x in self.nodes[region]
        )

    def needed_by(self, number: int, region: int) -> list[int]:
        """The nodes of a region that must run before this one."""
        found, pending = set(), [number]
        while pending:
            x = pending.pop()
            if x not in found and x >= region:
                found.add(x)
                node = self.program.nodes[x]
                if node.name != "argument" or node.operands[0] != region:
                    pending += self.sources[x]
                for slot in self.slots[x] if node.name in ("loop", "branch") else ():
                    pending += self._slot_sources(x, slot)
        return [x for x in self.nodes[region] if x in found]

    def _slot_sources(self, control: int, slot: int) -> list[int]:
        detail = self.program.nodes[control].detail
        if isinstance(detail, Loop):
            return [
                detail.arguments[slot],
                detail.starts[slot],
                detail.ends[slot],
                detail.test,
            ]
        return [detail.which, *(results[slot] for results in detail.results)]

    def _find_live(self, outputs: Iterable[int]) -> None:
        pending = list(outputs)
        while pending:
            if (number := pending.pop()) in self.sources:
                continue
            node = self.program.nodes[number]
            sources = list(node.operands)
            if node.name == "result":
                self.slots[node.operands[0]][node.detail] = number
                sources += self._slot_sources(node.operands[0], node.detail)
            elif node.name == "draw":
                self.slots[node.operands[0]][node.detail] = number
            elif node.name == "argument":
                loop = self._owners[node.operands[0]]
                self.slots[loop].setdefault(node.detail, None)
                sources += self._slot_sources(loop, node.detail)[1:3]
            self.sources[number] = sources
            self.uses.update(sources)
            pending += sources

    def _is_masked(self, region: int) -> bool:
        """Whether some lanes may sit out a region that others run."""
        if (owner := self._owners.get(region)) is None:
            return False
        detail = self.program.nodes[owner].detail
        decides = detail.test if isinstance(detail, Loop) else detail.which
        return decides in self.varying or self._is_masked(self.program.region_of(owner))

    def _spread(self) -> bool:
        """One pass, and whether it found more. Loops carry values back to earlier nodes."""
        program, varying, before = self.program, self.varying, len(self.varying)
        for number in self.live:
            node, sources = program.nodes[number], self.sources[number]
            if node.name == "block_max":
                continue
            if node.name == "store":
                buffer = program.buffer_of(number)
                differs = not varying.isdisjoint(sources[1:])
                is_own = program.nodes[buffer].name != "output"
                if is_own and (differs or self._is_masked(program.region_of(number))):
                    varying.add(buffer)
            elif node.name == "load":
                if program.buffer_of(sources[0]) in varying or sources[1] in varying:
                    varying.add(number)
            elif program.buffer_of(number) == number and (
                node.name == "path" or not varying.isdisjoint(sources)
            ):
                varying.add(number)
                loop = (
                    program.nodes[sources[0]].detail if node.name == "result" else None
                )
                # Otherwise the lanes that are still in a loop agree, as on its counter.
                if isinstance(loop, Loop):
                    varying.add(loop.arguments[node.detail])
        return len(varying) > before


def _regions_of(detail: object) -> Sequence[int]:
    return [detail.region] if isinstance(detail, Loop) else detail.regions  # pyright: ignore
