"""Tiles as data."""

import json

import pytest
import torch

pytest.importorskip("triton", "3.6")

from benchmarks.gpu import candidates
from shmoe import Activation
from shmoe_kernels.triton import tiles, tuned
from shmoe_kernels.triton.plan import choose_tiles
from shmoe_kernels.triton.tiles import Experts, Tile
from tests.gpu.test_plans import HOPPER, QWEN3, named, plans

KEY, TILE = tuned.Key("sm_90", 2048, 768, tiles.MANY, "down"), Tile(64, 128, 32, 4, 5, 168, 8)


@pytest.fixture
def use(tmp_path, monkeypatch):
    def use(text):
        (path := tmp_path / "tiles.json").write_bytes(
            text if type(text) is bytes else text.encode()
        )
        monkeypatch.setenv("SHMOE_TILES", str(path))
        tuned.table.cache_clear()

    yield use
    tuned.table.cache_clear()


def down(target=HOPPER, tokens=8192, **changes):
    kind = Experts(torch.bfloat16, 2048, 768)._replace(**changes)
    return choose_tiles(target, kind, tokens, 8, 128)[1].down


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_planner_launches_a_tuned_tile(use, encoding):
    use(tuned.as_text({KEY: TILE}).encode(encoding))
    (launch,) = named(plans(8192, *QWEN3), "project_down")
    sizes = (launch.arguments[name] for name in ("BM", "BN", "BK"))
    assert Tile(*sizes, *launch[3:], launch.arguments["BAND"]) == TILE


def test_it_serves_only_experts_like_those_that_were_tuned(use):
    other = TILE._replace(stages=3)
    use(tuned.as_text({KEY: TILE, KEY._replace(d=4096): other}))
    assert [down(dtype=torch.float16), down(d=2560, h=512), down(d=3584)] == [TILE, TILE, other]
    unlike = [
        down(HOPPER._replace(architecture="sm_100")),
        down(tokens=100),
        down(h=14336),
        down(d=2056),
        down(dtype=torch.float32),
        down(is_quantized=True),
        down(activation=Activation(gated=False)),
        down(activation=Activation(limit=7)),
        down(transposed=(True, True)),
    ]
    assert not {TILE, other} & set(unlike)


def test_a_fused_tile_serves_no_wider_layer(use):
    fused = Tile(64, 64, 128, 8, 2)
    use(tuned.as_text({tuned.Key("sm_90", 128, 512, tiles.MANY, "fused"): fused}))
    found = [choose_tiles(HOPPER, Experts(torch.bfloat16, d, 512), 9, 1, 4) for d in (96, 144)]
    assert [chosen.fused == fused for _, chosen in found] == [True, False]


def spoiled(tile=(), **changes):
    (entry,) = json.loads(tuned.as_text({KEY: TILE}))["sm_90"]
    return json.dumps({"sm_90": [entry | changes | {"tile": entry["tile"] | dict(tile)}]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "JSONDecodeError"),
        ("[]", "AttributeError"),
        (spoiled(kernel="sideways"), "unknown kernel"),
        (spoiled(rows=17), "class of tokens"),
        (spoiled({"m": 48}), "power of 2"),
        (spoiled({"stages": 0}), "above 0"),
        (spoiled({"n": 64.0}), "whole number"),
        (spoiled({"size": 1}), "size"),
        (spoiled(kernel="fused"), "k below d"),
    ],
)
def test_a_bad_file_is_refused_by_name(use, text, cause):
    use(text)
    with pytest.raises(ValueError, match=f"tiles.json is no file of tiles.*{cause}"):
        down()


@pytest.mark.parametrize("tokens", [1, 200, 500, 1000, 8192])
@pytest.mark.parametrize("kernel", ["up", "down"])
def test_candidates_vary_each_size_and_survive_the_file(use, tokens, kernel):
    rows, chosen = choose_tiles(HOPPER, Experts(torch.bfloat16, 2048, 768), tokens, 8, 128)
    key, present = KEY._replace(rows=rows, kernel=kernel), getattr(chosen, kernel)
    found = candidates.around(present, key, HOPPER)
    assert present not in found
    assert len(found) == len(set(found))
    for name in ("n", "k", "stages"):
        assert {getattr(tile, name) for tile in found} - {getattr(present, name)}, name
    for tile in found:
        use(tuned.as_text({key: tile}))
        taken = choose_tiles(HOPPER, Experts(torch.bfloat16, 2048, 768), tokens, 8, 128)[1]
        assert getattr(taken, kernel) == tile
