# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: A 20-day cut in transmission has a best day to start, and it is not the first
model: sir
parameters:
  b: 0.5
  k: 0.25
  start: {from: 0, to: 60, step: 0.5}
  strength: [0.2, 0.4, 0.6, 0.8]
changes:                 # b on the right is always the study's own, 0.5
  - {at: start, set: {b: (1 - strength)*b}}
  - {at: start + 20, set: {b: b}}
population: 1_000_000
initial: {I: 100}
time: {end: 250}
outputs:
  peaks:
  curves: {x: start, at: {strength: 0.6}}
  report:
