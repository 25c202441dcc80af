from . import arrays as arrays
from . import casadi as casadi
from . import control as control
from . import opinf as opinf
from . import pymor as pymor
from . import pysindy as pysindy
