"""`HurdleNBOutput`: the hurdle negative binomial as a `distr_output` of GluonTS's torch models."""

from torch import Tensor

from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.nn.scalers import unscale
from shmoe.ops import backends
from shmoe.ops.backends import BackendName
from shmoe_kernels.checks import check_choice

try:
    from gluonts.core.component import validated
    from gluonts.torch.distributions import DistributionOutput
except ImportError as error:
    raise ImportError(
        f"shmoe.integrations.gluonts needs shmoe's `gluonts` extra ({error})"
    ) from error

ADVICE = (
    "GluonTS also hands over the values that it fills in, so keep the default imputation_method, "
    "which fills in 0"
)


class HurdleNBOutput(DistributionOutput):
    """The model's scaler acts on the parameters, so samples and quantiles are whole numbers."""

    args_dim = {"logits": 1, "raw_mu": 1, "raw_alpha": 1}  # noqa: RUF012 (as the base class has it)
    distr_cls = HurdleNegativeBinomial

    @validated()  # which cannot read an annotation that is left as text
    def __init__(self, backend: BackendName = "auto") -> None:
        check_choice("backend", backend, backends.NAMES)
        super().__init__()
        self.backend = backend

    @classmethod
    def domain_map(cls, *outputs: Tensor) -> tuple[Tensor, ...]:
        """Softplus is left to the kernel."""
        return tuple(output.squeeze(-1) for output in outputs)

    @property
    def event_shape(self) -> tuple[()]:
        return ()

    def distribution(
        self, distr_args: tuple[Tensor, ...], loc: Tensor | None = None, scale: Tensor | None = None
    ) -> HurdleNegativeBinomial:
        return HurdleNegativeBinomial.from_raw(
            *unscale(distr_args, loc, scale), backend=self.backend
        )

    def loss(
        self,
        target: Tensor,
        distr_args: tuple[Tensor, ...],
        loc: Tensor | None = None,
        scale: Tensor | None = None,
    ) -> Tensor:
        return unscale(distr_args, loc, scale).nll(target, None, self.backend, ADVICE)
