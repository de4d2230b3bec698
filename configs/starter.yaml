# A cart with a known drive force and two wireless sensors. Edit it into your own system.
#
#   netlmi scenarios FILE    validates this file, and counts its scenarios
#   netlmi design FILE       writes a verified gain bank, and prints the bound on its error

plant:                        # dx/dt = A x + B u + Bw w
  continuous: true            # leave this out if A is already discrete
  period: 0.1                 # seconds between two steps of the estimator; or 10Hz
  states: [position, speed]
  A: [[0, 1], [0, -0.5]]      # MATLAB's [0 1; 0 -0.5] works too, and so does plant.mat
  B: [[0], [1]]               # a column for each input
  Bw: [[0], [1]]              # a column for each disturbance
  disturbance_rms: 0.2        # a bound on its RMS: it may be biased or coloured
  initial_error: [1, 0.5]     # the largest error of each state's first estimate, for error_bound

inputs:
  force: {known: true}        # or {rate_rms: 0.1} if it has to be estimated
  # A known input may also have   valid: [-5, 5]   a value at or beyond a limit is a fault

outputs:                      # the signals whose error is bounded
  C: [[1, 0]]
  names: [position]

sensors:                      # each reads C x plus noise
  camera:
    C: [1, 0]
    noise_rms: 0.02
    rate: 5Hz                 # it samples at least this often
    max_lost: 1               # and loses at most so many samples in a row
    delays: 100ms..300ms      # its latency; a bare number counts periods
  beacon: {C: [1, 0], noise_rms: 0.05, rate: 10Hz, max_lost: 2, delays: 0ms..100ms}
  # A sensor may also have   valid: [0, 50]    a reading outside this range is dropped
  #                          max_repeats: 5    so is one that has frozen
  #                          wrap: 65536       a counter starts again from 0 at this value

# If no sensor has a rate, say how many periods may pass between two arrivals:
# network: {gaps: 1..4}

design:
  criterion: variance         # minimises the bound for white noise, and also proves one for biases
  # max_rms: 120%             # keeps that second bound within 20% of its minimum
  # criterion: guaranteed     # minimises only the second bound, at a cost in accuracy on white noise
