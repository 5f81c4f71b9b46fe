"""Tell whether saved bytecode is this Python's. Building or running another's can crash it."""

import dis
import opcode
import sys
from importlib.util import MAGIC_NUMBER
from types import CodeType
from typing import Any

# The magic number changes whenever the bytecode does, even between two previews of one version.
PYTHON = f"{sys.implementation.cache_tag} ({MAGIC_NUMBER.hex()})"
_NO_NEXT = {
    "RETURN_VALUE",
    "RETURN_CONST",
    "RAISE_VARARGS",
    "RERAISE",
    "JUMP_FORWARD",
    "JUMP_BACKWARD",
    "JUMP_BACKWARD_NO_INTERRUPT",
}


def checked_code(python: str | None, *arguments: Any) -> CodeType:
    """``CodeType(*arguments)``, if this Python wrote them. ``python`` is the writer, if known."""
    if not (python == PYTHON if python else is_own_bytecode(arguments[6])):
        raise ValueError(
            f"its code was saved by {python or 'another version of Python'}, and this is {PYTHON}. "
            "Use the Python that saved it, or fit the model again"
        )
    return CodeType(*arguments)


def is_own_bytecode(code: bytes) -> bool:
    """Whether the bytes are a well-formed function in this Python's instruction set.

    This is for files that do not record their Python. Each version renumbers instructions, resizes
    the blank caches that follow them, or changes what they do to the stack.
    """
    steps = _instructions(code)
    if "RESUME" not in (name for name, _, _ in steps.values()):
        return False
    # Every path must reach an instruction with the same depth of stack, and never a negative one.
    depths: dict[int, int] = {}
    pending = [(0, 0)]
    while pending:
        at, depth = pending.pop()
        if at not in steps or depth < 0 or depths.get(at, depth) != depth:
            return False
        if at in depths:
            continue
        depths[at] = depth
        name, argument, after = steps[at]
        number = dis.opmap[name]
        given = argument if number >= dis.HAVE_ARGUMENT else None
        if number in dis.hasjrel:
            target = after + 2 * (-argument if "BACKWARD" in name else argument)
            pending.append((target, depth + dis.stack_effect(number, given, jump=True)))
        if name == "RETURN_GENERATOR":  # it resumes with a value that some versions do not count
            pending.append((after, depth + 1))
        elif name not in _NO_NEXT:
            pending.append((after, depth + dis.stack_effect(number, given, jump=False)))
        elif name == "RETURN_VALUE" and depth == 0:
            return False
    return True


def _instructions(code: bytes) -> dict[int, tuple[str, int, int]]:
    """The name, argument and end of the instruction at each offset; empty if any is ill-formed."""
    caches = opcode._inline_cache_entries  # type: ignore[attr-defined]
    steps, at, carried = {}, 0, 0
    while at < len(code):
        name, argument = dis.opname[code[at]], carried | code[at + 1]
        blanks = caches.get(name, 0) if isinstance(caches, dict) else caches[code[at]]
        after = at + 2 + 2 * blanks
        if name == "CACHE" or name not in dis.opmap or code[at + 2 : after] != bytes(2 * blanks):
            return {}
        steps[at] = name, argument, after
        at, carried = after, argument << 8 if name == "EXTENDED_ARG" else 0
    return steps
