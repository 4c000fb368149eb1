"""Reads a kernel's machine code for two faults of ptxas around Hopper's wgmma.

ptxas 12.8, which Triton 3.6 and 3.7 ship, can build a descriptor from a uniform register that
nothing wrote (triton#11366). Whether it does changes with the tile and the widths, so no table of
tiles can rule it out. And a register that a wgmma reads must stay as it is until its wait.
"""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from typing import Any, NamedTuple

from triton import knobs
from triton.runtime.cache import get_cache_manager

FAULTY_PTXAS = "12.8"
LINE = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(@!?U?P\w+\s+)?(\S+?)(?:\s+(.*?))?\s*;")
WRITE_UNIFORMS = ("U", "R2UR", "S2UR", "VOTEU", "REDUX")
WRITE_NO_REGISTER = ("ST", "LDGSTS", "BAR", "R2UR", "R2P", "RED", "HGMMA", "WARPSYNC")
MOST_GROUPS = 9  # of wgmmas that are counted as running


class Instruction(NamedTuple):
    address: int
    is_guarded: bool
    opcode: str
    operands: list[str]

    @property
    def width(self) -> int:
        """Of its result, in registers."""
        name, *modifiers = self.opcode.split(".")
        if name == "LDSM" and modifiers[-1] in "24":
            return int(modifiers[-1])
        if "128" in modifiers:
            return 4
        is_wide = {"64", "WIDE"} & set(modifiers) or (name == "CS2R" and "32" not in modifiers)
        return 2 if is_wide else 1

    def _result(self, kind: str) -> set[int]:
        """It is the first operand, or follows a predicate."""
        first = next((o for o in self.operands[:2] if not re.fullmatch(r"U?P\w+", o)), "")
        found = "SETP" not in self.opcode and re.fullmatch(rf"{kind}(\d+)", first)
        return set(range(int(found[1]), int(found[1]) + self.width)) if found else set()

    @property
    def uniforms_written(self) -> set[int]:
        return self._result("UR") if self.opcode.startswith(WRITE_UNIFORMS) else set()

    @property
    def registers_written(self) -> set[int]:
        return set() if self.opcode.startswith(WRITE_NO_REGISTER) else self._result("R")

    @property
    def matrix_registers(self) -> set[int]:
        """Those of a wgmma's first factor, unless that lies in shared memory."""
        found = self.opcode.startswith("HGMMA") and re.fullmatch(r"R(\d+)", self.operands[1])
        return set(range(int(found[1]), int(found[1]) + 4)) if found else set()

    @property
    def uniforms_read(self) -> set[int]:
        named = [int(number) for number in re.findall(r"UR(\d+)", " ".join(self.operands))]
        if self.opcode.startswith("HGMMA"):  # a descriptor of two registers for each factor
            return set(range(named[0] + (2 if self.matrix_registers else 0), named[0] + 4))
        return set(named[1:] if self.uniforms_written else named)

    @property
    def ends_a_group(self) -> bool:
        return self.opcode.startswith("HGMMA") and "gsb0" in self.operands


def _parse(sass: str) -> list[Instruction]:
    return [
        Instruction(int(address, 16), bool(guard), opcode, [o.strip() for o in rest.split(",")])
        for address, guard, opcode, rest in LINE.findall(sass)
    ]


def _successors(code: list[Instruction]) -> list[list[int]]:
    place, found = {instruction.address: i for i, instruction in enumerate(code)}, []
    for i, (_, is_guarded, opcode, operands) in enumerate(code):
        following = [i + 1] if i + 1 < len(code) else []
        if opcode.startswith("BRA"):
            may_fall = is_guarded or len(operands) > 1 or "DIV" in opcode
            target = place[int(operands[-1].split()[-1], 16)]
            following = [target, *following] if may_fall else [target]
        elif opcode.startswith(("EXIT", "RET")) and not is_guarded:
            following = []
        found.append(following)
    return found


def _reads_an_unwritten_uniform(code: list[Instruction], successors: list[list[int]]) -> bool:
    """On any path to the instruction."""
    results = [instruction.uniforms_written for instruction in code]
    written: dict[int, frozenset[int]] = {0: frozenset()}
    work = [0]
    while work:
        i = work.pop()
        after = written[i] | results[i]
        for j in successors[i]:
            if (common := after & written.get(j, after)) != written.get(j):
                written[j] = common
                work.append(j)
    return any(code[i].uniforms_read - known for i, known in written.items())


def _overwrites_a_factor(code: list[Instruction], successors: list[list[int]], first: int) -> bool:
    """Follows each path from a wgmma, counting the groups since its own, until a wait covers it."""
    work, seen = [(j, int(code[first].ends_a_group)) for j in successors[first]], set()
    while work:
        i, groups = state = work.pop()
        instruction = code[i]
        is_wait = instruction.opcode.startswith("WARPGROUP.DEPBAR")
        if state in seen or (is_wait and groups > int(instruction.operands[-1], 16)):
            continue
        seen.add(state)
        if instruction.registers_written & code[first].matrix_registers:
            return True
        groups = min(groups + instruction.ends_a_group, MOST_GROUPS)
        work += [(j, groups) for j in successors[i]]
    return False


UNWRITTEN = "reads a uniform register that nothing wrote"
OVERWRITTEN = "overwrites a register that a running wgmma reads"


def find(sass: str) -> tuple[str, ...]:
    """In the listing of cuobjdump."""
    code = _parse(sass)
    successors = _successors(code)
    from_registers = (i for i, instruction in enumerate(code) if instruction.matrix_registers)
    checks = {
        UNWRITTEN: _reads_an_unwritten_uniform(code, successors),
        OVERWRITTEN: any(_overwrites_a_factor(code, successors, i) for i in from_registers),
    }
    return tuple(hazard for hazard, found in checks.items() if found)


def dump(cubin: bytes, option: str) -> str:
    """What Triton's own cuobjdump prints of it."""
    environment = os.environ | {"PATH": os.path.dirname(knobs.nvidia.nvdisasm.path)}
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [knobs.nvidia.cuobjdump.path, option, file.name]
        done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    return done.stdout


def of(compiled: Any) -> tuple[str, ...]:
    """Reading takes a good part of a second, so the answer is kept beside the kernel."""
    if "wgmma.mma" not in compiled.asm.get("ptx", ""):
        return ()
    cache, name = get_cache_manager(compiled.hash), "hazards.txt"
    if not (path := cache.get_file(name)):
        path = cache.put("\n".join(find(dump(compiled.asm["cubin"], "-sass"))), name)
    with open(path) as file:
        return tuple(file.read().splitlines())


def refuse_if_miscompiled(compiled: Any) -> None:
    is_hoppers = compiled.metadata.target.arch == 90
    if is_hoppers and knobs.nvidia.ptxas.version == FAULTY_PTXAS and UNWRITTEN in of(compiled):
        raise RuntimeError(
            f"ptxas {FAULTY_PTXAS} miscompiled it: it {UNWRITTEN}. "
            "Set TRITON_PTXAS_PATH to a later ptxas"
        )
