"""Clear the first 1 of every burst."""


def attack(burst):
    return burst.ones[:1]
