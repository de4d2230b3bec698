# The level gauge reports only a change, and at least every 2 s.
plant:
  continuous: true
  period: 0.1
  states: [level, inflow]
  A: [[-0.2, 1], [0, -1]]
  B: [[0], [1]]
  disturbance_rms: [0.02, 0.05]
inputs:
  pump: {known: true}
sensors:
  gauge: {C: [1, 0], noise_rms: 0.01, rate: 5Hz, delays: 0..1, deadband: 0.05, heartbeat: 2s}
  flow_meter: {C: [0, 1], noise_rms: 0.05, rate: 10Hz, max_lost: 2, delays: 0}
