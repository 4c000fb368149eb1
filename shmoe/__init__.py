"""Fast, exact kernels for Switch-Hurdle, a model of intermittent demand."""

from typing import TYPE_CHECKING, Any

from shmoe.errors import BackendError, InputError, TrainingDiverged
from shmoe.integrations import wait_for_libraries
from shmoe.nn.balance import balance_loss
from shmoe.nn.collect import collect_routing
from shmoe.nn.config import Batch, SwitchHurdleConfig
from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.nn.head import HurdleHead
from shmoe.nn.model import SwitchHurdle
from shmoe.nn.moe import Routing, SwitchMoE
from shmoe.nn.parallel import expert_parallel, expert_placement
from shmoe.nn.routing_bias import update_routing_bias
from shmoe.ops import flops
from shmoe.ops.counts import hurdle_nb_counts
from shmoe.ops.experts import grouped_experts
from shmoe.ops.exported import decompositions
from shmoe.ops.hurdle import hurdle_nb_nll, hurdle_nb_nll_from_raw
from shmoe.ops.loss_scale import scale_router_losses
from shmoe.ops.negative_binomial import nb_nll, zinb_nll
from shmoe.ops.quantize import quantize
from shmoe.ops.quantized_tensor import QuantizedTensor
from shmoe.quantizing import quantize_experts
from shmoe_kernels._activation import Activation

if TYPE_CHECKING:
    from shmoe.forecast.forecaster import Forecaster

flops.register()
wait_for_libraries()

__version__ = "0.1.0"

__all__ = [
    "Activation",
    "BackendError",
    "Batch",
    "Forecaster",
    "HurdleHead",
    "HurdleNegativeBinomial",
    "InputError",
    "QuantizedTensor",
    "Routing",
    "SwitchHurdle",
    "SwitchHurdleConfig",
    "SwitchMoE",
    "TrainingDiverged",
    "balance_loss",
    "collect_routing",
    "decompositions",
    "expert_parallel",
    "expert_placement",
    "grouped_experts",
    "hurdle_nb_counts",
    "hurdle_nb_nll",
    "hurdle_nb_nll_from_raw",
    "nb_nll",
    "quantize",
    "quantize_experts",
    "scale_router_losses",
    "update_routing_bias",
    "zinb_nll",
]


def __getattr__(name: str) -> Any:
    if name == "Forecaster":  # imported on first use, because it loads pandas
        from shmoe.forecast.forecaster import Forecaster

        return Forecaster
    raise AttributeError(f"module 'shmoe' has no attribute {name!r}")
