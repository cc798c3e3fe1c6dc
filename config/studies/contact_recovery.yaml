# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: How contact and recovery rates shape an outbreak
model: sir
parameters:
  b: {from: 0.5, to: 2, n: 61}
  k: {from: 0.1, to: 0.6, n: 51}
population: 7_900_000
initial: {I: 10}
time: {end: 100, save_every: 1}
method: rk4
outputs: [peaks, surface, report]  # the maps set apart runs with no outbreak, and those still rising on day 100
