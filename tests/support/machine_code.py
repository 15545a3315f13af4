"""Count the loads from global memory that a warp has in flight, from a kernel's sm_80 machine code.

Each instruction has 128 bits. In a load, three of them name the scoreboard that will signal its
arrival. In every instruction, six are a mask of the scoreboards to wait for first. This follows
them through a loop in the order of the code, ignoring branches. So it is a guide, and no timing.
"""

import re
import subprocess
import tempfile
from collections import Counter
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from tests.support.nvrtc import compile_cubin

_SCOREBOARD_BIT = 110
_WAIT_MASK_BIT = 116
_N_SCOREBOARDS = 6

# In a listing, a line has the address, the text and the low 64 bits. The next has the high 64.
_INSTRUCTION = re.compile(
    r"(?:(?P<label>\.L\w+):\s+)?/\*\w+\*/\s+(?:@\S+ )?(?P<operation>\w+)(?P<operands>[^;]*);"
    r"\s+/\* 0x(?P<low>\w+) \*/\s+/\* 0x(?P<high>\w+) \*/"
)


class Instruction(NamedTuple):
    label: str | None
    operation: str
    operands: str
    bits: int

    @property
    def scoreboard(self) -> int:
        return (self.bits >> _SCOREBOARD_BIT) & 0b111

    @property
    def waits_for(self) -> list[int]:
        mask = self.bits >> _WAIT_MASK_BIT
        return [scoreboard for scoreboard in range(_N_SCOREBOARDS) if mask & (1 << scoreboard)]

    @property
    def is_load(self) -> bool:
        return self.operation == "LDG"

    @property
    def is_multiply_add(self) -> bool:
        return self.operation in ("FFMA", "DFMA")


class LoadsInFlight(NamedTuple):
    most: int
    while_multiplying: int  # At least half of the multiply-adds start with this many in flight.


def loads_in_flight(code: str, instantiation: str) -> LoadsInFlight:
    """Compile a kernel, and follow the loads through one turn of its main loop."""
    loop = _main_loop(_disassemble(compile_cubin(code, instantiation, "sm_80")))
    pending: Counter[int] = Counter()
    counts = []
    for instruction in loop + loop:  # The first turn leaves loads in flight for the second.
        for scoreboard in instruction.waits_for:
            pending[scoreboard] = 0
        if instruction.is_load:
            pending[instruction.scoreboard] += 1
        counts.append(pending.total())

    second_turn = list(zip(loop, counts[len(loop) :], strict=True))
    beside = sorted(count for instruction, count in second_turn if instruction.is_multiply_add)
    return LoadsInFlight(most=max(counts), while_multiplying=beside[len(beside) // 2])


def _disassemble(cubin: bytes) -> list[Instruction]:
    files = metadata.files("nvidia-cuda-nvdisasm")
    program = next(file.locate() for file in files if file.name == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.cubin"
        path.write_bytes(cubin)
        listing = subprocess.check_output([program, "--print-code", "-hex", path], text=True)
    return [
        Instruction(
            label=match["label"],
            operation=match["operation"],
            operands=match["operands"],
            bits=int(match["high"] + match["low"], 16),
        )
        for match in _INSTRUCTION.finditer(listing)
    ]


def _main_loop(code: list[Instruction]) -> list[Instruction]:
    """Return the shortest loop that both loads and multiplies."""
    places = {}
    loops = []
    for place, instruction in enumerate(code):
        places[instruction.label] = place
        target = re.search(r"\.L\w+", instruction.operands)
        if instruction.operation == "BRA" and target[0] in places:
            loops.append(code[places[target[0]] : place + 1])

    def does_both(loop: list[Instruction]) -> bool:
        return any(each.is_load for each in loop) and any(each.is_multiply_add for each in loop)

    return min(filter(does_both, loops), key=len)
