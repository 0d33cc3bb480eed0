"""Words of a fixed weight, numbered in ascending order by the combinatorial number system.

With its ones at places `c1 < c2 < ...`, counted from the least significant end, a word has the
rank `C(c1, 1) + C(c2, 2) + ...`. Only binomial coefficients are stored, never words.
"""

from bisect import bisect_right
from functools import cache
from itertools import accumulate
from operator import getitem

from bitarray import bitarray

MAX_LENGTH = 512


@cache
def columns() -> list[list[int]]:
    """Pascal's triangle, padded with zeros: `columns()[k][n]` is `C(n, k)`."""
    table = [[1] * (MAX_LENGTH + 1)]
    for _ in range(MAX_LENGTH):
        table.append(list(accumulate(table[-1][:-1], initial=0)))
    return table


@cache
def _columns_from_one() -> list[list[int]]:
    return columns()[1:]


def fitting(length: int, ones: int) -> list[int]:
    """For each number of fallen ones, from 0 to `ones`, how many words fit what is left."""
    table = columns()
    zeros = length - ones
    return table[zeros][zeros : length + 1]


def rank(word: bitarray) -> int:
    """How many words of this length and weight are smaller."""
    ones = word.count()
    # The work is one addition for each 1, and inverting a word only reverses the order.
    rarer = int(2 * ones <= len(word))
    total: int = sum(map(getitem, _columns_from_one(), word[::-1].search(rarer)))
    return total if rarer else columns()[ones][len(word)] - 1 - total


def unrank(number: int, length: int, ones: int) -> bitarray:
    """The word with `ones` ones in `length` bits that has the rank `number`."""
    table = columns()
    if 2 * ones > length:
        return ~unrank(table[ones][length] - 1 - number, length, length - ones)
    places = bytearray(length)
    place = length
    if 8 * ones < length:  # Far apart: search for each 1, and skip the zeros between them.
        for column in table[ones:0:-1]:
            place = bisect_right(column, number, 0, place) - 1
            number -= column[place]
            places[place] = 1
    else:
        for column in table[ones:0:-1]:
            place -= 1
            while column[place] > number:
                place -= 1
            number -= column[place]
            places[place] = 1
    word = bitarray()
    word.pack(places[::-1])
    return word


def fitting_below(number: int, received: bitarray, ones: int) -> tuple[int, bool]:
    """How many words that fit `received` rank below `number`, and whether that word itself fits.

    A word fits if it has a 1 wherever `received` does. The word of rank `number` is unranked
    only as far as it fits, which is a few bits as a rule.
    """
    table = columns()
    place = len(received)
    zeros = received.count(0)
    fallen = zeros - (place - ones)
    below = 0
    for bit in received:
        place -= 1
        zeros -= 1 - bit
        smaller = table[ones][place]
        if number < smaller:
            if bit:
                return below, False
            continue
        number -= smaller
        ones -= 1
        if not bit:
            below += table[fallen][zeros]  # The fitting words that keep this 0.
            if not fallen:
                return below, False
            fallen -= 1
    return below, True
