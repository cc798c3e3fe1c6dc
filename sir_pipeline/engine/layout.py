"""The scratch array of a tile: a row per quantity, a column per run.

Generated code reaches it through one pointer at constant offsets. That is what lets the compiler prove that no two
runs touch the same memory, and put them in the lanes of one vector.
"""

LANES = 64
"""Runs in a tile. It is also the width of the bit masks that entry points return."""

# Step i of a run goes from min(ORIGIN + i*STEP, STOP) to min(ORIGIN + (i+1)*STEP, STOP).
# So a run that has reached STOP takes steps of length 0 while it waits for its neighbours.
ORIGIN, STEP, STOP = 0, 1, 2
# The peak expression and its slope at the start of the last step, and at the start of the one before.
HEIGHT, SLOPE, LAST_HEIGHT, LAST_SLOPE = 3, 4, 5, 6
TOTAL = 7  # infections so far
LOWEST = 8  # the lowest value that a compartment has had
GAP = 9  # the largest difference so far between the state and its shadow
SAVE_TIME = 10  # the next time to store
# Kept only for a peak expression that is more than a sum of compartments.
BRANCH, HIGHEST, HIGHEST_TIME = 11, 12, 13
_HEADER = 14

# Groups with a row per compartment. The shadow is the same run at twice the step.
# The last group is as long as it needs to be: the constants, then the forcing at each stage's time.
STATE, SHADOW, SAMPLE, CONSTANTS = range(4)


def first_row(group: int, compartments: int) -> int:
    return _HEADER + group * compartments
