# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: One year of an outbreak in a million people who live 70 years on average
model: sir_vital
parameters:
  b: 0.4
  k: 0.2
  mu: 1/(70*365)         # births equal deaths unless they are given
population: 1_000_000
initial: {I: 1}
time: {end: 365, step: 0.01, save_every: 1}
outputs: [curves, report]
