"""The networks. Import them from `unfold`."""

from unfold.networks._adaptive import AdaptiveIHT
from unfold.networks._cosmiht import CosMIHT
from unfold.networks._greedy import GIHT, SP, CoSaMP
from unfold.networks._htp import HTP, SHTP, FastHTP
from unfold.networks._iht import IHT, MIHT
from unfold.networks._mfr import MFR
from unfold.networks._network import Network
from unfold.networks._registry import register
from unfold.networks._rhtp import RHTP
from unfold.networks._storage import load

__all__ = [
    "GIHT",
    "HTP",
    "IHT",
    "MFR",
    "MIHT",
    "RHTP",
    "SHTP",
    "SP",
    "AdaptiveIHT",
    "CoSaMP",
    "CosMIHT",
    "FastHTP",
    "Network",
    "load",
    "register",
]
