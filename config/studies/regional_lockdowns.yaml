# yaml-language-server: $schema=../../workflow/schemas/study.schema.json
description: Each place closes on its own last week's cases, and a lower limit trades cases for days closed (made-up places)
model: seir
stages: {E: 2, I: 2}
groups:
  place:
    members: data/places.csv
    contacts: data/commuting.csv   # a row has the shares of one resident's contacts with each place's residents
parameters:
  b: R0*k
  R0: 1.8
  sigma: 1/3
  k: 1/4
  limit: {from: 20, to: 1000, n: 30, scale: log}   # weekly cases in 100,000 people
  wait: {from: 0, to: 14, step: 1}                 # days from passing the limit to closing
changes:
  - name: lockdown
    each: place
    when: cases - past(cases, 7) > limit*N/1e5
    after: wait
    for: 28   # at least
    until: cases - past(cases, 7) < 0.5*limit*N/1e5
    scale: {b: 0.35}
measures:
  cases: {total: infections, by: place}
  days_closed: {total: lockdown, by: place}
  weekly_rate: {curve: "1e5*(cases - past(cases, 7))/N", by: place}
  closed: {curve: lockdown, by: place}
time: {end: 365, save_every: 1}
trajectories: false
outputs:
  peaks: {x: limit, y: wait}
  curves: {at: {limit: 20, wait: 7}}
  report:
