output: out
detectors: [{name: 217-1, efficiency: 0, sigma: 1.0e-6}]
simulation:
  scan: {ring_step: 400, sample_rate_hz: 0.5003}
  noise: {alpha: 2, f_knee: 0.02}
  focal_plane: {217-1: {lag: [{fraction: 0.003, time_constant_s: 2}]}}
rings: {nside: 4}
destriping: {noise: {alpha: 2, f_knee: 0.02}}
templates: [{kind: lag, time_constants_s: [2]}]
