import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import data, iers

from mlccf_cli.frames.earth import barycentric
from mlccf_cli.frames.medium import to_air, to_vacuum


def test_correction_and_time_agree_with_astropy():
    rng, count = np.random.default_rng(0), 40
    mjd, ra = rng.uniform(50_000, 60_300, count), rng.uniform(0, 360, count)
    dec, latitude = np.degrees(np.arcsin(rng.uniform(-1, 1, (2, count))))
    longitude, height = rng.uniform(-180, 180, count), rng.uniform(0, 5000, count)
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        data.conf.set_temp("allow_internet", False),
    ):
        time = Time(mjd, format="mjd", location=EarthLocation(longitude, latitude, height))
        star = SkyCoord(ra, dec, unit="deg")
        berv = star.radial_velocity_correction(obstime=time).to_value(u.km / u.s)
        bjd = (time.tdb + time.light_travel_time(star)).jd
    ours = [
        barycentric(mjd[i], (ra[i], dec[i]), (longitude[i], latitude[i], height[i]))
        for i in range(count)
    ]
    np.testing.assert_allclose([x.berv_kms for x in ours], berv, rtol=0, atol=5e-5)
    np.testing.assert_allclose([x.bjd_tdb for x in ours], bjd, rtol=0, atol=1e-3 / 86_400)


def test_air_and_vacuum_at_the_sodium_and_calcium_lines():
    vacuum, air = np.array([5891.583, 3934.777]), np.array([5889.950, 3933.663])
    assert to_air(vacuum) == pytest.approx(air, abs=1e-3)
    assert to_vacuum(to_air(vacuum)) == pytest.approx(vacuum, abs=1e-8)
