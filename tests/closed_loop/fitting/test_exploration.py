"""The choice of the states whose trajectories a fit adds next."""

import numpy as np

from lowrank_hinf.closed_loop.fitting.exploration import least_known
from lowrank_hinf.closed_loop.fitting.snapshots import Snapshots


def samples(places, costs):
    """Those of a trajectory of a model with one state."""
    places, ones = np.array(places)[:, None], np.ones(len(places))
    return Snapshots(max(costs), np.eye(1), places, np.eye(1), 0 * places, ones, ones * costs)


def test_a_steep_rise_a_far_state_and_a_cheap_one_are_all_chosen():
    near = np.linspace(0, 0.05, 6)
    trajectories = [samples(near, [0.1]), samples(100 + near, [10.0]), samples(200 + near, [1.0, 10.0] * 3)]
    candidates = {"far": 110, "less far": 95, "cheap": 2, "rise": 200.1, "known": 100.1}
    chosen = least_known(np.array([*candidates.values()])[:, None], trajectories, np.eye(1), False, 3)
    assert {list(candidates)[row] for row in chosen} == {"far", "cheap", "rise"}
