"""Random graphs of exceptions: chains, groups, cycles, shared members, notes."""

import builtins

PIECES = [
    "text",
    " ",
    "\n",
    "\r\n",
    "\r",
    "\f",
    "\x1d",
    "\u2029",
    "\x85",
    "é",
    "\udc80",
    "\0",
    "\\",
]
group_type = getattr(builtins, "BaseExceptionGroup", None)


class Hollow(Exception):
    def __len__(self):
        return 0


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError

    __repr__ = __str__


def use_backport():
    global group_type
    from exceptiongroup import BaseExceptionGroup as group_type


def text(rng):
    return "".join(rng.choices(PIECES, k=rng.choice([0, 1, 1, 2, 5])))


def leaf(rng, number):
    if rng.random() < 0.1:
        return SyntaxError(text(rng), (text(rng), number, 2, text(rng)))
    odd = type("Odd", (Exception,), {"__module__": rng.choice(["__main__", "a.b", "", None])})
    kind = rng.choice([ValueError] * 6 + [KeyError, KeyboardInterrupt, Hollow, Unprintable, odd])
    return kind(rng.choice([text(rng), number, number]))


def group(rng, number, earlier):
    width = rng.choice([1, 1, 2, 2, 3, 15, 16, 17])
    # Only one member may be a group, or the interpreter would take exponential time.
    leaves = [error for error in earlier if not isinstance(error, group_type)]
    members = rng.choices(leaves, k=width)
    members[rng.randrange(width)] = earlier[-1]
    if number < 5:
        members += rng.choices(earlier, k=rng.randrange(3))
    hollow = type("HollowGroup", (group_type,), {"__bool__": lambda self: False})
    return (hollow if rng.random() < 0.03 else group_type)(f"{number}{text(rng)}", members)


def graph(rng):
    grouping = rng.choice([0, 0.3, 0.3, 0.9]) if group_type else 0
    errors = [leaf(rng, 0)]
    for number in range(1, rng.choice([2, 5, 10, 18])):
        errors.append(group(rng, number, errors) if rng.random() < grouping else leaf(rng, number))
    root = errors[-1]
    errors += [leaf(rng, 100 + number) for number in range(rng.randrange(6))]
    for error in errors:
        if rng.random() < 0.3:
            try:
                raise error
            except BaseException:
                pass
    linking = rng.choice([0.1, 0.4, 0.8])
    for error in errors:
        error.__cause__ = rng.choice(errors) if rng.random() < linking else None
        error.__context__ = rng.choice(errors) if rng.random() < linking else None
        error.__suppress_context__ = rng.random() < 0.3
        if rng.random() < 0.2:
            odd = [text(rng), b"ab", 7, {"a": 1}, (), None, Unprintable(), (1, Unprintable())]
            error.__notes__ = rng.choice([[text(rng), text(rng)]] * 4 + odd)
    return root
