# Paths start at this folder.
timelines:
  format: litebird
  files: "litebird_tod*.h5"
  ring_duration_s: 86400
  ring_origin_mjd: 55197
  velocity_table: {file: velocity.csv, frame: ecliptic, unit: km/s}
  subtract_solar_velocity: planck2018
solar_dipole: planck2018
