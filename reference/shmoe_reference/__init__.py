"""The equations of Switch-Hurdle (Mușat and Căbuz) in plain PyTorch: dense, slow and easy to check.

Parameter names match shmoe's, so each module loads the fast one's state dict.
"""

from shmoe_reference.hurdle import (
    hurdle_counts,
    hurdle_mean,
    hurdle_nll,
    nb_log_pmf,
    nb_nll,
    zinb_nll,
)
from shmoe_reference.model import SwitchHurdle
from shmoe_reference.moe import (
    SwitchMoE,
    balance_loss,
    expert,
    grouped_experts,
    switch_loss,
    switch_moe,
    updated_bias,
    z_loss,
)
from shmoe_reference.objectives import hybrid_objective, probabilistic_objective

__all__ = [
    "SwitchHurdle",
    "SwitchMoE",
    "balance_loss",
    "expert",
    "grouped_experts",
    "hurdle_counts",
    "hurdle_mean",
    "hurdle_nll",
    "hybrid_objective",
    "nb_log_pmf",
    "nb_nll",
    "probabilistic_objective",
    "switch_loss",
    "switch_moe",
    "updated_bias",
    "z_loss",
    "zinb_nll",
]
