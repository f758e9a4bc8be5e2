"""How fast the observables of a system can change, estimated from its terms alone."""

import numpy as np

from lightning_oqs.physics.model.drives import Weights, rates_by_site
from lightning_oqs.physics.model.survey import EnvelopeSurvey
from lightning_oqs.physics.model.system import System


def highest_frequency(system: System, start: float, end: float) -> float:
    """The highest angular frequency or decay rate to expect of any spin between two times.

    It is the largest sum, over the terms on one spin, of their level splittings and rates, in the
    laboratory frame. The frequency of the fastest envelope is added, since it makes sidebands.
    That is ω = π V / (R T), for the total variation V of an envelope of range R in the time T.
    """
    drives = system.drives()
    survey = EnvelopeSurvey(Weights(drives), start, end, [])
    fields, mixing = rates_by_site(drives, system.space)
    highest = float((survey.peaks @ (fields + mixing)).max(initial=0))
    envelopes = survey.between(-np.inf, np.inf)[1]
    curves = np.c_[envelopes.real, envelopes.imag]
    crossings = np.abs(np.diff(curves, axis=0)).sum(0) / np.ptp(curves, axis=0).clip(min=1e-9)
    return highest + np.pi * float(crossings.max(initial=0)) / ((end - start) or np.inf)
