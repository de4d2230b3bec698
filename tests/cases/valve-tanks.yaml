# Two tanks in series. A, Bw, a sensor's row and two outputs all depend on the valve's opening.
scheduling:
  valve: {range: 0..1.2, design_range: 0.2..1}
plant:
  continuous: true
  period: 1s
  states: [upper, lower]
  A: "[-0.1*valve, 0; 0.1*valve, -0.04]"
  Bw: "[1.5 - valve, 0; 0, 1]"
  disturbance_rms: [0.01, 0.004]
outputs: {C: "[valve, 0; 0, 1.2 - valve; 1, 1]", names: [flow, bypass, total]}
sensors:
  level: {C: [0, 1], noise_rms: 0.01, rate: 0.5Hz, max_lost: 2, delays: 1..2}
  flowmeter: {C: "[valve, 0.2*valve^2]", noise_rms: 0.02, rate: 0.25Hz, delays: 5}
