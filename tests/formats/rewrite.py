"""Rewrite a folder of `polkapix` timeline files in other layouts and ordinary variations.

Each function takes the source and target folders and returns the `timelines` settings that read
the copy. All keep the usable samples and their ring numbers, so all give the clean result.
"""

import gzip
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import fitsio
import numpy as np

from polkapix.sphere.frames import rotation

SOLAR_VELOCITY = {"speed_km_s": 369.0, "longitude_deg": 263.99, "latitude_deg": 48.26}
DEAD_DETECTOR = "dead"
ANGLES = ("THETA", "PHI", "PSI")
COMPONENTS = ("VX", "VY", "VZ")
_OBT_ORIGIN_MJD = 36204


@dataclass
class Hdu:
    columns: dict[str, np.ndarray]
    units: dict[str, str] = field(default_factory=dict)
    header: dict = field(default_factory=dict)

    def take(self, rows):
        self.columns = {name: values[rows] for name, values in self.columns.items()}

    def convert(self, names, factor, unit):
        for name in names:
            self.columns[name] = self.columns[name].astype(float) * factor
            self.units[name] = unit


def load(path):
    hdus = {}
    with fitsio.FITS(str(path)) as fits:
        for hdu in fits[1:]:
            header, rows = hdu.read_header(), hdu.read()
            names = rows.dtype.names
            hdus[hdu.get_extname()] = Hdu(
                {name: rows[name] for name in names},
                {name: header.get(f"TUNIT{i}") or "" for i, name in enumerate(names, 1)},
                {
                    k: header[k]
                    for k in ("MJDREF", "TIMESYS", "COORDSYS", "POLCCONV")
                    if k in header
                },
            )
    return hdus


def save(path, hdus):
    path.parent.mkdir(parents=True, exist_ok=True)
    with fitsio.FITS(str(path), "rw", clobber=True) as fits:
        for name, hdu in hdus.items():
            units = [hdu.units.get(column, "") for column in hdu.columns]
            fits.write(hdu.columns, units=units, header=hdu.header, extname=name)


def detectors(hdus):
    return {name: hdu for name, hdu in hdus.items() if "SIGNAL" in hdu.columns}


def load_folder(source):
    """Every file's tables, in time order."""
    files = [load(path) for path in Path(source).glob("*.fits")]
    return sorted(files, key=lambda hdus: _seconds(hdus, "TIME", 0)[0])


def _seconds(hdus, name, origin_mjd):
    return hdus[name].columns["TIME"] + (hdus["TIME"].header["MJDREF"] - origin_mjd) * 86400


def _save_folder(target, files, **settings):
    for index, hdus in enumerate(files):
        save(target / f"tod_{index}.fits", hdus)
    return {"files": str(target / "tod_*"), **settings}


def _each_file(change, **settings):
    def rewrite(source, target):
        files = load_folder(source)
        for hdus in files:
            change(hdus)
        return _save_folder(target, files, **settings)

    return rewrite


def _ring_table(files, origin_mjd):
    time = np.concatenate([_seconds(hdus, "TIME", origin_mjd) for hdus in files])
    ring = np.concatenate([hdus["TIME"].columns["RING"] for hdus in files])
    time, ring = time[ring >= 0], ring[ring >= 0]
    numbers, first, count = np.unique(ring, return_index=True, return_counts=True)
    return {"RING": numbers, "START": time[first], "STOP": time[first + count - 1]}


def _velocity_table(files, origin_mjd):
    time = np.concatenate([_seconds(hdus, "VELOCITY", origin_mjd) for hdus in files])
    _, rows = np.unique(time.round(2), return_index=True)
    columns = {c: np.concatenate([f["VELOCITY"].columns[c] for f in files]) for c in COMPONENTS}
    table = Hdu({"TIME": time, **columns}, header=files[0]["VELOCITY"].header)
    table.header = {"COORDSYS": table.header["COORDSYS"]}
    table.take(rows)
    return table


def _write_csv(path, columns, delimiter=",", **options):
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    lines = [delimiter.join(map(str, row)) for row in (columns, *rows)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n", **options)
    return str(path)


def planck(source, target, ticks_per_second=2.0**16, angles_deg=None):
    """`angles_deg` are taken out of PSI; the detectors then need them as their `angle_deg`."""
    files = load_folder(source)
    for day, hdus in enumerate(files, 91):
        obt = _seconds(hdus, "TIME", _OBT_ORIGIN_MJD) * ticks_per_second
        bright = (np.arange(obt.size) % 5 == 0).astype(np.uint8) << 4
        signals, pointings = {"OBT": Hdu({"OBT": obt, "FLAG": bright})}, {}
        for name, hdu in detectors(hdus).items():
            flag = bright | (hdu.columns.get("FLAG", 0) != 0)
            signals[name] = Hdu({"SIGNAL": hdu.columns["SIGNAL"], "FLAG": flag}, {"SIGNAL": "Kcmb"})
            pointings[name] = Hdu({angle: hdu.columns[angle].astype(float) for angle in ANGLES})
            pointings[name].columns["PSI"] -= np.radians(angles_deg[name] if angles_deg else 0)
        save(target / f"HFI_TOI_143-SCI_R2.00_OD{day:04d}.fits", signals)
        save(target / f"HFI_TOI_143-PTG_R2.01_OD{day:04d}.fits", pointings)
    rings = Hdu(_ring_table(files, _OBT_ORIGIN_MJD))
    rings.convert(("START", "STOP"), ticks_per_second, "")
    velocity = _velocity_table(files, _OBT_ORIGIN_MJD)
    velocity.convert(["TIME"], ticks_per_second, "")
    save(target / "velocity.fits", {"ORBIT": velocity})
    return {
        "format": "planck-hfi",
        "files": str(target / "*-SCI_*.fits"),
        "pointing_files": str(target / "*-PTG_*.fits"),
        "frame": hdu.header["COORDSYS"],
        "psi_includes_angle": angles_deg is None,
        "flag_bits": [0],
        "shared_flag_bits": [0],
        "ring_table": _write_csv(target / "rings.csv", rings.columns),
        "velocity_table": str(target / "velocity.fits"),
    }


def planck_nanoseconds(source, target):
    return planck(source, target, ticks_per_second=1e9) | {"time_unit": "ns"}


def custom_fits(source, target):
    """One wide table under other names, with latitudes in degrees and bare headers."""
    files = load_folder(source)
    origin = files[0]["TIME"].header["MJDREF"]
    rewritten = []
    for hdus in files:
        columns = {"t": _seconds(hdus, "TIME", origin) * 1e3, "scan": hdus["TIME"].columns["RING"]}
        for name, hdu in detectors(hdus).items():
            theta, phi, psi = (np.degrees(hdu.columns[angle].astype(float)) for angle in ANGLES)
            bad = np.broadcast_to(hdu.columns.get("FLAG", 0) != 0, theta.shape)
            columns |= {
                f"tod_{name}": hdu.columns["SIGNAL"],
                f"lat_{name}": 90 - theta,
                f"lon_{name}": phi,
                f"pa_{name}": psi,
                f"quality_{name}": np.where(bad, 9, 1).astype(np.int16),
            }
        orbit = {"t": _seconds(hdus, "VELOCITY", origin) * 1e3}
        orbit |= {c[1].lower(): hdus["VELOCITY"].columns[c] * 1e3 for c in COMPONENTS}
        rewritten.append({"DATA": Hdu(columns), "ORBIT": Hdu(orbit)})
    names = {"signal": "tod", "latitude": "lat", "phi": "lon", "psi": "pa", "flag": "quality"}
    return _save_folder(
        target,
        rewritten,
        format="fits",
        hdus={"time": "DATA", "signal": "DATA", "velocity": "ORBIT"},
        columns={"time": "t", "ring": "scan", "velocity": ["t", "x", "y", "z"]}
        | {key: f"{name}_{{detector}}" for key, name in names.items()},
        time_unit="ms",
        time_origin_mjd=origin,
        angle_unit="deg",
        convention="cosmo",
        frame=hdu.header["COORDSYS"],
        psi_includes_angle=True,
        flag_bits=[3],
        velocity_unit="m/s",
        velocity_frame=files[0]["VELOCITY"].header["COORDSYS"],
    )


def letter_case(source, target):
    files = [
        {
            name.swapcase(): Hdu(
                {column.lower(): values for column, values in hdu.columns.items()},
                {column.lower(): unit.upper() for column, unit in hdu.units.items()},
                {k: v.lower() if isinstance(v, str) else v for k, v in hdu.header.items()},
            )
            for name, hdu in hdus.items()
        }
        for hdus in load_folder(source)
    ]
    settings = _save_folder(target, files)
    for path in target.glob("tod_*"):
        keyword = rb"(COORDSYS|POLCCONV|MJDREF  |TIMESYS )="
        path.write_bytes(re.sub(keyword, lambda match: match[0].lower(), path.read_bytes()))
    return settings


def gzipped(source, target):
    target.mkdir(parents=True, exist_ok=True)
    for path in source.glob("*.fits"):
        (target / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    return {"files": str(target / "*.fits.gz")}


def any_order(source, target):
    files = load_folder(source)
    _save_folder(target, files[1::2] + files[::2])
    return {"files": [str(target / f"tod_{index}.fits") for index in range(len(files))][::-1]}


def odd_names(source, target):
    target.mkdir(parents=True, exist_ok=True)
    paths = []
    for index, path in enumerate(source.glob("*.fits")):
        paths.append(target / f"!día {index} (copy)[1].fits+2")
        paths[-1].write_bytes(path.read_bytes())
    return {"files": [str(path) for path in paths]}


def side_tables(source, target):
    """Rings and velocity in CSV files, as a spreadsheet saves them."""
    files = load_folder(source)
    origin = files[0]["TIME"].header["MJDREF"]
    rings, velocity = _ring_table(files, origin), _velocity_table(files, origin)
    for hdus in files:
        del hdus["VELOCITY"], hdus["TIME"].columns["RING"]
    saved = {"delimiter": ";", "encoding": "utf-8-sig", "newline": "\r\n"}
    return _save_folder(
        target,
        files,
        ring_table={
            "file": _write_csv(target / "rings.csv", rings, **saved),
            "time_origin_mjd": origin,
        },
        velocity_table={
            "file": _write_csv(target / "velocity.csv", velocity.columns, **saved),
            "time_origin_mjd": origin,
            "frame": velocity.header["COORDSYS"],
        },
    )


def dead_ring(source, target):
    """One more ring, flagged throughout."""
    files = load_folder(source)
    hdus = files[-1]
    time = hdus["TIME"]
    rows = np.append(np.arange(time.columns["TIME"].size), [-1] * 4)
    for hdu in (time, *detectors(hdus).values()):
        hdu.take(rows)
    time.columns["TIME"][-4:] += 0.01 * np.arange(1, 5)
    time.columns["RING"][-4:] = time.columns["RING"].max() + 1
    for hdu in detectors(hdus).values():
        hdu.columns.setdefault("FLAG", np.zeros(rows.size, np.uint8))[-4:] = 1
    return _save_folder(target, files)


def _dead_detector(hdus):
    """One more detector, flagged throughout: list DEAD_DETECTOR to have it read."""
    model = next(iter(detectors(hdus).values()))
    size = model.columns["SIGNAL"].size
    dead = {"SIGNAL": np.zeros(size), "FLAG": np.ones(size, np.uint8)}
    hdus[DEAD_DETECTOR] = Hdu(model.columns | dead, model.units, model.header)


def _gaps(hdus):
    """Without the rows that no detector can use."""
    flags = [hdu.columns.get("FLAG", 0) != 0 for hdu in detectors(hdus).values()]
    keep = (hdus["TIME"].columns["RING"] >= 0) & ~np.all(flags, axis=0)
    for hdu in (hdus["TIME"], *detectors(hdus).values()):
        hdu.take(keep)


def _nan_for_flags(hdus):
    for hdu in detectors(hdus).values():
        hdu.columns["SIGNAL"] = np.where(hdu.columns.pop("FLAG", 0), np.nan, hdu.columns["SIGNAL"])


def _precision(dtype):
    def change(hdus):
        for hdu in detectors(hdus).values():
            hdu.columns |= {name: hdu.columns[name].astype(dtype) for name in ("SIGNAL", *ANGLES)}

    return change


def _degrees(hdus):
    for hdu in detectors(hdus).values():
        hdu.convert(ANGLES, 180 / np.pi, "deg")


def _longitude_from(lowest):
    def change(hdus):
        for hdu in detectors(hdus).values():
            hdu.columns["PHI"] = (hdu.columns["PHI"].astype(float) - lowest) % (2 * np.pi) + lowest

    return change


def _iau(hdus):
    for hdu in detectors(hdus).values():
        hdu.columns["PSI"] = np.pi - hdu.columns["PSI"].astype(float)
        hdu.header["POLCCONV"] = "IAU"


def _other_origins(hdus):
    """Each file counts from the day on which it starts."""
    days = hdus["TIME"].columns["TIME"][0] // 86400
    origin = hdus["TIME"].header["MJDREF"] + days
    for name in ("TIME", "VELOCITY"):
        hdus[name].columns["TIME"] -= days * 86400
        hdus[name].header["MJDREF"] = origin


def _galactic_velocity(hdus, added=0.0):
    table = hdus["VELOCITY"]
    km_s = rotation(table.header["COORDSYS"], "galactic") @ [table.columns[c] for c in COMPONENTS]
    table.columns |= dict(zip(COMPONENTS, km_s + added, strict=True))
    table.header["COORDSYS"] = "G"


def with_solar_velocity(hdus):
    lon, lat = np.radians([SOLAR_VELOCITY["longitude_deg"], SOLAR_VELOCITY["latitude_deg"]])
    towards = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    _galactic_velocity(hdus, SOLAR_VELOCITY["speed_km_s"] * towards[:, None])


VARIATIONS: dict[str, Callable[[Path, Path], dict]] = {
    "planck": planck,
    "planck_nanoseconds": planck_nanoseconds,
    "custom_fits": custom_fits,
    "letter_case": letter_case,
    "gzip": gzipped,
    "float32": _each_file(_precision(np.float32)),
    "float64": _each_file(_precision(np.float64)),
    "degrees": _each_file(_degrees),
    "metres_per_second": _each_file(lambda hdus: hdus["VELOCITY"].convert(COMPONENTS, 1e3, "m/s")),
    "signed_longitude": _each_file(_longitude_from(-np.pi)),
    "positive_longitude": _each_file(_longitude_from(0.0)),
    "iau": _each_file(_iau),
    "any_order": any_order,
    "odd_names": odd_names,
    "other_origins": _each_file(_other_origins),
    "gaps": _each_file(_gaps),
    "dead_detector": _each_file(_dead_detector),
    "dead_ring": dead_ring,
    "nan_for_flags": _each_file(_nan_for_flags),
    "side_tables": side_tables,
    "galactic_velocity": _each_file(_galactic_velocity),
    "solar_velocity": _each_file(with_solar_velocity, subtract_solar_velocity=SOLAR_VELOCITY),
}
