"""A signal that fades: each block draws its own depth, and gets worse towards its end."""


def attack(burst):
    if "depth" not in burst.memory:
        burst.memory["depth"] = burst.rng.uniform(0, 0.5)
    depth, n = burst.memory["depth"], burst.code.n
    return [i for i in burst.ones if burst.rng.random() < depth * (burst.position + i) / n]
