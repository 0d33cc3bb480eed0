"""Keep the block alive with one error a step, and once few messages are left, erase everything."""


def attack(burst):
    if (burst.state.eligible or 0) < 1000:
        return burst.ones[: burst.budget_left]
    if burst.ones and burst.memory.get("struck") != burst.state:
        burst.memory["struck"] = burst.state
        return burst.ones[:1]
    return []
