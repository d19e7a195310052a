"""Angles, or longitude and latitude, as unit vectors."""

import numpy as np

from fmct_jax.inputs import suspect_values
from fmct_jax.inputs.account import Account
from fmct_jax.inputs.responses.alignment import ResponseArray

_LONGITUDE, _LATITUDE = ("lon", "long", "lng", "longitude"), ("lat", "latitude")


def read_directions(response: ResponseArray, form: str | None, account: Account) -> ResponseArray:
    """Angles become (cos, sin), so that 359° lies beside 1°. Unit vectors stay as they are."""
    values = response.values.reshape(len(response.values), -1)
    names = [str(name).lower() for name in response.names or ()]
    if len(names) == 2 and names[0] in _LATITUDE and names[1] in _LONGITUDE:
        values, names = values[:, ::-1], names[::-1]
    named = len(names) == 2 and names[0] in _LONGITUDE and names[1] in _LATITUDE
    if form == "lonlat" or (form is None and named):
        if values.shape[1] != 2:
            raise ValueError(f"longitude and latitude are two columns; got {values.shape[1]}")
        response.refuse(np.abs(values[:, 1]) > 90, "has a latitude beyond 90°. Put longitude first")
        suspect_values.angles_in_another_unit(values, "degrees", account)
        account.recode("the response", ["longitude and latitude became unit vectors"])
        longitude, latitude = np.radians(values.T)
        flat = np.cos(latitude)
        parts = [flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)]
        return response._replace(values=np.stack(parts, axis=1))
    if form is None and values.shape[1] > 1:
        return response
    if form is None or values.shape[1] != 1:
        raise ValueError(
            "angles are one column, with form 'degrees', 'radians' or 'axial'; longitude and "
            "latitude are two, with form 'lonlat'"
        )
    suspect_values.angles_in_another_unit(
        values, "radians" if form == "radians" else "degrees", account
    )
    angle = values if form == "radians" else np.radians(values)
    if form == "axial":
        account.recode("the response", ["orientations in degrees were doubled, so that 180 is 0"])
        angle = 2 * angle
    else:
        account.recode("the response", [f"angles in {form} became unit vectors"])
        suspect_values.half_circle(angle[response.present], account)
    return response._replace(values=np.concatenate([np.cos(angle), np.sin(angle)], axis=1))
