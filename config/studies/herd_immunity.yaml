# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: The outbreak vanishes once a share 1 − k/b is immune from the start
model: sir
parameters:
  b: [0.4, 0.6]
  k: 0.1
  v: {from: 0, to: 1, n: 201}  # a helper: sir itself has no v
population: 1_000_000
initial: {I: 1, R: v*(population - 1)}
time: {end: 730}
method: rk4
outputs:
  peaks:
  equilibrium: {threshold: v}
  report:
