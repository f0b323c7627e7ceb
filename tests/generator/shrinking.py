"""From a failing program to a small one that fails in the same way."""

from dataclasses import MISSING, fields, replace

from .program import Line


def shrink(program, still_fails):
    """Take any simpler program that still fails, until there is none."""
    candidates, start = list(_simpler(program)), 0
    while True:
        # Those before the last success have been tried already, so they come last.
        order = [*range(start, len(candidates)), *range(min(start, len(candidates)))]
        start = next((index for index in order if still_fails(candidates[index])), None)
        if start is None:
            return program
        program = candidates[start]
        candidates = list(_simpler(program))


def _simpler(program):
    for field in fields(program):
        if field.default not in (MISSING, getattr(program, field.name)):
            yield replace(program, **{field.name: field.default})
    for name in ("measurements", "options", "lines"):
        items = getattr(program, name)
        for index in range(len(items)) if len(items) > 1 else ():
            yield replace(program, **{name: _without(items, index)})
    for index, line in enumerate(program.lines):
        for place in range(len(line.wrappers)):
            bare = Line(line.gate, _without(line.wrappers, place))
            lines = (*program.lines[:index], bare, *program.lines[index + 1 :])
            yield replace(program, lines=lines)


def _without(items, index):
    return items[:index] + items[index + 1 :]
