"""Repetition with feedback: send each bit until a 1 arrives, or until no error can explain the 0s.

The receiver cannot tell a true 0 from a 1 that fell, so a 0 is confirmed by one more use than
there are errors left. The 0s before a 1 were errors, and come off that budget.
"""


def messages(n, t):
    return 2 ** (n // (t + 1))


def digits(t, received):
    """The bits that are settled so far."""
    settled, zeros = [], 0
    for bit in received:
        if bit:
            t -= zeros
        if bit or zeros == t:
            settled.append(bit)
        zeros = 0 if bit or zeros == t else zeros + 1
    return settled


def encode(n, t, message, received):
    return message >> len(digits(t, received)) & 1


def decode(n, t, received):
    settled = digits(t, received)
    if len(settled) < n // (t + 1):
        return None
    return sum(bit << place for place, bit in enumerate(settled))
