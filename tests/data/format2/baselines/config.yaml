output: out
detectors: [{name: 217-1, efficiency: 1, sigma: 1.0e-6, gain: 1}]
simulation:
  scan: {ring_step: 1200, sample_rate_hz: 0.05, spin_period_s: 1200, opening_deg: 50, precession_period_s: 11540.88, precession_deg: 45, hwp_rpm: 0.31}
  noise: {alpha: 1, f_knee: 0.003}
rings: {nside: 1}
destriping: {baseline_s: 160, noise: {alpha: 1, f_knee: 0.003}}
calibration: {method: none}
