# Paths start at this folder.
timelines:
  format: toast
  files: "scan*.h5"
  frame: galactic
  ring_intervals: rings
solar_dipole: {speed_km_s: 370.08, longitude_deg: 263.99, latitude_deg: 48.25}
