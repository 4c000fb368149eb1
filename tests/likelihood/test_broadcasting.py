"""Every likelihood on arguments that broadcast, none of which is expanded."""

import math
import random

import numpy as np
import pytest
import torch

import shmoe
import shmoe_reference as reference
from benchmarks.measure import kept_bytes, peak_bytes
from tests.conftest import Where
from tests.likelihood.test_loss import with_one_gradient
from tests.parity import assert_close

pytestmark = pytest.mark.usefixtures("poisoned_memory")

REFERENCES = {
    "hurdle_nb_nll": reference.hurdle_nll,
    "nb_nll": reference.nb_nll,
    "zinb_nll": reference.zinb_nll,
}
# The shapes of logits, mu, alpha, the target, the mask and the weight.
LAYOUTS = [
    [(35, 70), (35, 70), (70,), (35, 70), None, None],
    [(19, 1), (2, 19, 37), (), (19, 37), (2, 1, 37), (37,)],
    [(3, 1, 600), (3, 2, 1), (2, 600), (3, 2, 600), (3, 2, 600), None],
    [(200, 3), (3,), (200, 1), (200, 3), (200, 1), (200, 3)],
]


class Problem:
    def __init__(self, backend, name, shapes, reduction, rng=None):
        """With `rng`, each tensor's dimensions lie in memory in any order."""

        def uniform(shape):
            order = rng.sample(range(len(shape)), len(shape)) if rng else range(len(shape))
            values = torch.rand([shape[dim] for dim in order], device=backend.device)
            return values.permute([list(order).index(dim) for dim in range(len(shape))])

        logits, mu, alpha, target, mask, weight = (s if s is None else uniform(s) for s in shapes)
        self.params = [t.requires_grad_() for t in (4 * logits - 2, 0.1 + 4 * mu, 0.1 + alpha)]
        self.params = self.params[name == "nb_nll" :]
        self.target = (9 * target - 4).clamp(min=0)
        self.target = self.target.round() if name == "hurdle_nb_nll" else self.target
        self.mask, self.weight = None if mask is None else mask < 0.8, weight
        self.name, self.reduction, self.backend = name, reduction, backend.name

    def loss(self):
        options = {"mask": self.mask, "weight": self.weight, "reduction": self.reduction}
        return getattr(shmoe, self.name)(*self.params, self.target, backend=self.backend, **options)

    def actual(self):
        return with_one_gradient(self.loss(), self.params)

    def expected(self):
        each = REFERENCES[self.name](*(t.double() for t in (*self.params, self.target)))
        weights = math.prod(
            [t for t in (self.mask, self.weight) if t is not None], start=each * 0 + 1
        ).detach()
        total, divisor = (each * weights).sum(), weights.sum()
        losses = {
            "none": each * weights,
            "sum": total,
            "mean": total / divisor.where(divisor > 0, 1),
        }
        return with_one_gradient(losses[self.reduction], self.params)


@pytest.mark.parametrize(
    ("shapes", "name", "reduction"),
    [
        (LAYOUTS[0], "nb_nll", "mean"),
        (LAYOUTS[0], "zinb_nll", "none"),
        (LAYOUTS[1], "zinb_nll", "mean"),
        (LAYOUTS[2], "hurdle_nb_nll", "sum"),
        (LAYOUTS[3], "zinb_nll", "sum"),
    ],
    ids=str,
)
def test_tables_of_several_tiles(backend, shapes, name, reduction):
    problem = Problem(backend, name, shapes, reduction)
    assert_close(problem.actual(), problem.expected())


@pytest.mark.filterwarnings("ignore:these shapes broadcast")
def test_any_shapes_in_any_layout(backend):
    rng = random.Random(0)
    for _ in range(12 if backend.name == "triton" else 150):
        sizes = [1, 2, 3] if backend.name == "triton" else [0, 1, 1, 2, 2, 3, 3, 5, 17]
        whole = [rng.choice(sizes) for _ in range(rng.randint(0, 4))]
        shapes = [
            [rng.choice([size, size, 1]) for size in whole][rng.choice([0, 0, 1]) :]
            for _ in range(6)
        ]
        shapes[4:] = (rng.choice([None, shape]) for shape in shapes[4:])
        choices = rng.choice(list(REFERENCES)), shapes, rng.choice(["none", "sum", "mean"])
        problem = Problem(backend, *choices, rng.choice([rng, None]))
        assert_close(problem.actual(), problem.expected())


@pytest.mark.parametrize("shape", [(300, 1100), (3000, 40), (2, 9000)])
def test_the_bits_of_the_sums_depend_on_no_threads(shape, set_threads):
    shapes = [(shape[0], 1), shape, shape[1:], shape, shape, None]
    problem, found = Problem(Where("native", "cpu"), "zinb_nll", shapes, "mean"), []
    for threads in (1, 3):
        set_threads(threads)
        found.append(problem.actual())
    assert_close(found[0], problem.expected())
    assert_close(*found, 0)


@pytest.mark.parametrize("columns", [2, 3, 40])
@pytest.mark.parametrize("weights", ["a row", "expanded"])
def test_sums_over_many_short_rows_keep_their_digits(columns, weights):
    """Equal terms all round the same way, so adding them one by one would drift."""
    shape = 30_000, columns
    alpha, weight = torch.full((columns,), 0.3, requires_grad=True), torch.rand(columns)
    mu, target = torch.full(shape, 3.0), torch.full(shape, 17.0)
    given = weight if weights == "a row" else weight.expand(shape)
    loss = shmoe.nb_nll(mu, alpha, target, weight=given)
    each = reference.nb_nll(mu[0].double(), alpha.double(), target[0].double())
    expected = each @ weight.double() / weight.double().sum()
    assert_close(with_one_gradient(loss, [alpha]), with_one_gradient(expected, [alpha]), 3e-6)


@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize(
    "alpha", [(), (600,), (100, 1), (2, 1, 1), (2, 1, 600), (2, 100, 1)], ids=str
)
def test_a_step_holds_no_more_than_the_means_gradient(alpha, reduction):
    whole = 2, 100, 600
    shapes = [(600,), whole, alpha, whole, (100, 1), None]
    problem, size = (
        Problem(Where("native", "cpu"), "zinb_nll", shapes, reduction),
        4 * math.prod(whole),
    )
    inputs = sum(t.nbytes for t in (*problem.params, problem.target))
    assert kept_bytes(problem.loss) < inputs + 1.02 * size
    if not torch.cuda.is_available():  # where it would measure the GPU's memory
        assert (
            peak_bytes(lambda: torch.autograd.grad(problem.loss().sum(), problem.params))
            < 1.05 * size
        )


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize("alpha", [0, 0.3, np.float32(0.3)], ids=repr)
def test_alpha_may_be_a_number(name, alpha):
    problem = Problem(Where("auto", "cpu"), name, LAYOUTS[0], "mean")
    problem.params[-1] = torch.tensor(float(alpha))
    expected, problem.params[-1] = problem.loss(), alpha
    assert torch.equal(problem.loss(), expected)


def test_a_graph_that_is_kept_gives_its_gradients_again():
    problem = Problem(Where("auto", "cpu"), "zinb_nll", LAYOUTS[0], "mean")
    loss = 3 * problem.loss()
    first, second = (
        torch.autograd.grad(loss, problem.params, retain_graph=keep) for keep in (True, False)
    )
    assert all(map(torch.equal, first, second))
    with pytest.raises(RuntimeError, match="a second time"):
        loss.backward()


def test_a_target_that_was_made_in_inference_mode():
    problem = Problem(Where("auto", "cpu"), "nb_nll", LAYOUTS[0], "mean")
    expected = problem.actual()
    with torch.inference_mode():
        problem.target = problem.target.clone()
    assert_close(problem.actual(), expected, 0)


@pytest.mark.parametrize(
    ("reduction", "option"),
    [("mean", None), ("mean", "mask"), ("mean", "weight"), ("none", "mask")],
)
def test_compiled_with_dynamic_shapes(reduction, option):
    torch.compiler.reset()
    compiled = torch.compile(shmoe.zinb_nll, backend="aot_eager", fullgraph=True, dynamic=True)
    for cells, genes in ((5, 7), (9, 4)):
        shapes = [(cells, 1), (cells, genes), (genes,), (cells, genes)]
        shapes += [(genes,) if name == option else None for name in ("mask", "weight")]
        problem = Problem(Where("auto", "cpu"), "zinb_nll", shapes, reduction)
        options = {"mask": problem.mask, "weight": problem.weight, "reduction": reduction}
        with torch._dynamo.config.patch(error_on_recompile=cells == 9):
            loss = compiled(*problem.params, problem.target, **options)
        assert_close(with_one_gradient(loss, problem.params), problem.expected())
