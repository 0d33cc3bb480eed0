"""What the usual code without feedback would carry."""

from typing import NamedTuple


class Bch(NamedTuple):
    length: int
    bits: int


def best_bch(n: int, t: int) -> Bch:
    """The largest primitive narrow-sense binary BCH code of designed strength `t` in `n` uses.

    That is the longest one that fits, or the next one shortened to fit.
    """
    fits = (1 << (n + 1).bit_length() - 1) - 1
    shortened = 2 * fits + 1
    candidates = Bch(fits, fits - _checks(fits, t)), Bch(n, n - _checks(shortened, t))
    best = max(candidates, key=lambda code: code.bits)
    return best._replace(bits=max(0, best.bits))


def _checks(length: int, t: int) -> int:
    """The degree of the generator: the size of the cyclotomic cosets of 1 to 2t."""
    roots: set[int] = set()
    for power in range(1, min(2 * t, length) + 1):
        while (power := power % length) not in roots:
            roots.add(power)
            power *= 2
    return len(roots)
