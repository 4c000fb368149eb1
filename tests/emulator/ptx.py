"""Reads a kernel's PTX, and hands it to the C++ emulator an instruction at a time."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import triton

SOURCES = Path(__file__).with_name("csrc")
FLAGS = ["-std=c++20", "-O2", "-march=native", "-ffp-contract=off", "-frounding-math"]
TAG_SHIFT, SHARED_BASE = 56, 1024  # mirror memory.h
SPECIAL = [  # mirrors the first registers in warp.h
    "%tid.x",
    "%laneid",
    *(f"%ctaid.{axis}" for axis in "xyz"),
    *(f"%nctaid.{axis}" for axis in "xyz"),
    "%ntid.x",
]
UNWRITTEN = 2**64 - 1  # a register starts as NaN in every type
STATEMENT = re.compile(
    r"""
      \.loc \s+ (?P<file>\d+) \s+ (?P<line>\d+) [^\n]*
    | (?P<label>[$\w]+) : (?!:)
    | \.reg (?P<declared>[^;]*) ;
    | \.pragma [^;]* ;
    | (?: @ (?P<negated>!?) (?P<guard>\S+) \s+ )? (?P<opcode>[a-z][\w.:]*) (?P<operands>[^;]*) ;
    """,
    re.VERBOSE,
)


class Region(ctypes.Structure):
    """What a pointer may reach. `written` points to a flag a byte, or is null for an input."""

    _fields_ = (
        ("start", ctypes.c_uint64),
        ("size", ctypes.c_uint64),
        ("written", ctypes.c_void_p),
    )


class Parameter(NamedTuple):
    name: str
    size: int
    is_pointer: bool


class Instruction(NamedTuple):
    opcode: str
    operands: list[str]
    guard: str | None
    negated: bool
    text: str  # with its place in the Python source


@functools.cache
def library():
    """Built once for each version of the sources and each processor, into Triton's cache."""
    compiler = os.environ.get("CXX", "c++")
    macros = subprocess.check_output([compiler, *FLAGS, "-dM", "-E", "-xc++", os.devnull])
    sources = b"".join(path.read_bytes() for path in sorted(SOURCES.iterdir()))
    digest = hashlib.sha256(b"".join(sorted(macros.splitlines())) + sources).hexdigest()
    path = Path(triton.knobs.cache.dir) / f"emulator-{digest[:16]}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        own = path.with_suffix(f".{os.getpid()}")  # other test processes may be building too
        command = [compiler, *FLAGS, "-shared", "-fPIC", SOURCES / "emulator.cpp", "-o", own]
        subprocess.run(command, check=True)
        own.replace(path)
    loaded = ctypes.CDLL(str(path))
    loaded.new_kernel.restype = ctypes.c_void_p
    loaded.add_instruction.restype = ctypes.c_bool
    loaded.launch.restype = ctypes.c_char_p
    return loaded


def _array(kind, values):
    return (kind * len(values))(*values)


def _with_unique_labels(ptx):
    """Each block of inline assembly has labels of its own."""
    blocks = enumerate(ptx.split("// begin inline asm"))
    return "".join(re.sub(r"\b(waitLoop|skipWait)\b", rf"\g<1>{i}", text) for i, text in blocks)


def _instruction(statement, where):
    """Braces and brackets are dropped, so what they meant moves into the opcode."""
    opcode, operands = statement["opcode"], statement["operands"].strip()
    text = f"{where}: {opcode} {' '.join(operands.split())[:80]}"
    if "!" in operands:
        raise NotImplementedError(f"a negated operand at {text}")
    if opcode.startswith("mov") and "{" in operands:
        opcode = opcode.replace("mov", "unpack" if operands.startswith("{") else "pack")
    if opcode.startswith("tcgen05.mma") and operands.count("[") == 2:
        opcode += ".left_in_memory"
    with_offsets = re.sub(r"\[([^]+]*)]", r"[\1+0]", operands)
    words = re.findall(r"[-%$\w.]+", with_offsets)
    return Instruction(opcode, words, statement["guard"], bool(statement["negated"]), text)


def _read_body(body, files):
    """The instructions, and the first value of each label and each declared register."""
    code, symbols, where = [], {}, ""
    for statement in STATEMENT.finditer(body):
        if statement["file"]:
            where = f"{files[statement['file']]}:{statement['line']}"
        elif statement["label"]:
            symbols[statement["label"]] = len(code)
        elif statement["declared"]:
            symbols |= dict.fromkeys(re.findall(r"[\s,]([%\w]+)", statement["declared"]), UNWRITTEN)
        elif statement["opcode"]:
            code.append(_instruction(statement, where))
    return code, symbols


def _first_value(word, symbols):
    if word in symbols:
        return symbols[word]
    if word.rstrip("0123456789") in symbols:  # one of a range of registers, such as %r<9>
        return UNWRITTEN
    return int(re.sub(r"^0[fdFD]", "0x", word).rstrip("U"), 0) % 2**64


class Kernel:
    def __init__(self, ptx):
        files = {n: Path(path).name for n, path in re.findall(r'\.file\s+(\d+)\s+"(.*?)"', ptx)}
        entry = re.sub(r"//.*", "", _with_unique_labels(ptx)).split(".entry")[1]
        head, body = entry.split(".section")[0].split("{", 1)
        self.name = head.split("(")[0].strip()
        self.parameters = [
            Parameter(name, int(bits) // 8, bool(pointer))
            for bits, pointer, name in re.findall(r"\.param \.\w(\d+)( \.ptr)?.* (\w+)", head)
        ]
        code, symbols = _read_body(body, files)
        self.texts = [instruction.text for instruction in code]

        first = [*SPECIAL, *(parameter.name for parameter in self.parameters), "_"]
        symbols |= dict.fromkeys(first, UNWRITTEN) | {"global_smem": SHARED_BASE}
        used = (word for i in code for word in (*i.operands, i.guard) if word)
        numbers = {word: i for i, word in enumerate(dict.fromkeys([*first, *used]))}
        initial = _array(ctypes.c_uint64, [_first_value(word, symbols) for word in numbers])
        self.handle = ctypes.c_void_p(library().new_kernel(initial, len(initial)))
        for opcode, operands, guard, negated, text in code:
            slots = _array(ctypes.c_int, [numbers[word] for word in operands])
            arguments = opcode.encode(), numbers.get(guard, -1), negated, slots, len(slots)
            if not library().add_instruction(self.handle, *arguments):
                raise NotImplementedError(f"{self.name} has an unknown instruction at {text}")

    def launch(self, config, arguments, regions_of, order, noise):
        """Takes what cuLaunchKernelEx does, and returns the faults. `regions_of` gets the pointers'
        addresses, and gives their regions in order. Any further pointer may reach nothing."""
        values = [
            int.from_bytes(ctypes.string_at(arguments[i], parameter.size), "little")
            for i, parameter in enumerate(self.parameters)
        ]
        pointers = [i for i, parameter in enumerate(self.parameters) if parameter.is_pointer]
        regions = [Region()] * len(values)
        for i, region in zip(pointers, regions_of([values[i] for i in pointers]), strict=False):
            values[i] |= (i + 1) << TAG_SHIFT
            regions[i] = region
        arrays = _array(ctypes.c_uint64, values), _array(Region, regions), len(values)
        report = library().launch(self.handle, ctypes.c_void_p(config), *arrays, order, noise)
        lines = (line.split(" ", 2) for line in report.decode().splitlines())
        return [f"{self.name}: {what} ({n}x) at {self.texts[int(at)]}" for at, n, what in lines]
