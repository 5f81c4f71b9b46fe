"""What the text of a formula says, before anything is evaluated."""

import re
from functools import lru_cache

_QUOTED = re.compile(r"""Q\(\s*(?:"([^"]*)"|'([^']*)')\s*\)|`([^`]*)`""")
TEXT = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")
_STRING = re.compile(r""""[^"]*"|'[^']*'""")
# A name, and what follows it if it is a function, a module's attribute or a keyword argument.
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)\s*(\(|=(?!=))?")


def names_in(text: str) -> tuple[list[str], list[str]]:
    """The names that could be columns, and those that are called."""
    quoted = ["".join(groups) for groups in _QUOTED.findall(text)]
    found = _NAME.findall(_STRING.sub("", _QUOTED.sub("", text)))
    values = quoted + [name for name, after in found if not after]
    return list(dict.fromkeys(values)), [name for name, after in found if after == "("]


@lru_cache(1024)
def syntax_of(text: str) -> str:
    """The text with strings and the insides of calls blanked, which leaves the formula's syntax."""
    blanked = list(TEXT.sub(lambda match: "_" * len(match[0]), text))
    open_calls: list[bool] = []
    for position, character in enumerate(blanked):
        inside = any(open_calls)
        if character in "([{":
            named = re.search(r"\w\s*$", "".join(blanked[:position]))
            open_calls.append(character != "(" or bool(named))
        elif character in ")]}" and open_calls:
            open_calls.pop()
        if inside or any(open_calls):
            blanked[position] = "_"
    return "".join(blanked)


def marked(text: str, name: str) -> str:
    """The text with § for each mention of a column."""
    return re.sub(rf"(Q\(\s*[\"']|`)?(?<!\w){re.escape(name)}(?!\w)(?(1)([\"']\s*\)|`))", "§", text)


def is_declared_text(text: str, name: str) -> bool:
    """Whether a call or a comparison says how a column of text is to be read."""
    inside_c = r"\bC\((lag\(|[\w\s'\"+-])*§"
    return bool(re.search(rf"{inside_c}|§\s*(\.|[=!]=|[<>]=?\s*['\"])", marked(text, name)))


def computes_with(text: str, name: str) -> bool:
    """Whether an expression works on a column's values, rather than on its categories."""
    as_category = r"(?<=\bC\()\s*§(\.map\(\w+\))?\s*(?=[,)])|§\s*(\.cat\b|[=!]=)"
    rest = re.sub(as_category, "_", marked(text, name))
    return "§." in rest or rest.count("§") > syntax_of(rest).count("§")


def may_call(text: str) -> bool:
    """Whether the text is more than a sum of names."""
    return not re.fullmatch(r"[\w\s+~:*-]*", text)


def as_python(code: str) -> str:
    """The code with Q("a name") for each `a name`."""
    return TEXT.sub(lambda text: f"Q({text[0][1:-1]!r})" if text[0][0] == "`" else text[0], code)
