import pytest
import torch

from lfbp_core import get_backend, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from lfbp_train.network.autograd import convolve, roughness
from lfbp_train.network.unrolled import Network
from lfbp_train.recipes.schema import Filter
from support import CONE, FAN, LAMINOGRAPHY, cluttered_scan, relative_error

PARALLEL = {"kind": "parallel", "angles": {"count": 40, "stop": 180}, "detector": {"shape": 48}}


@pytest.mark.parametrize("shape", [(5, 8), (6, 7)])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_hand_written_gradients_match_torchs_own(shape, dimensions):
    generator = torch.Generator().manual_seed(0)
    views, probe = (torch.randn(2, 3, *shape, generator=generator, dtype=torch.float64) for _ in range(2))
    kernel = torch.randn(3, shape[0] if dimensions == 2 else 1, shape[1], generator=generator, dtype=torch.float64)
    inputs, axes = (views.requires_grad_(), kernel.requires_grad_()), (-2, -1)[-dimensions:]
    response = torch.fft.rfftn(kernel, dim=axes).real
    ours = (convolve(views, response, dimensions) * probe).sum() + roughness(views, (2.0, 3.0))
    plain = torch.fft.irfftn(torch.fft.rfftn(views, dim=axes) * response, shape[-dimensions:], axes)
    plain = (
        (plain * probe).sum() + (2 * views.diff(dim=-2)).square().mean() + (3 * views.diff(dim=-1)).square().mean()
    )
    torch.testing.assert_close(ours, plain)
    torch.testing.assert_close(
        torch.autograd.grad(ours, inputs, retain_graph=True), torch.autograd.grad(plain, inputs)
    )


@pytest.mark.parametrize(
    "keys",
    [PARALLEL, FAN, CONE, LAMINOGRAPHY, merge(FAN, {"angles.stop": 230}), merge(FAN, {"detector.center": 9.5})],
    ids=["parallel", "fan", "cone", "laminography", "short scan", "offset detector"],
)
def test_training_starts_from_the_classical_image(keys):
    geometry = load_geometry(keys)
    views = cluttered_scan(geometry, 14)
    found = (
        Network(geometry, Filter())(torch.from_numpy(views)[None], get_backend("cpu"))[0][-1][0].detach().numpy()
    )
    assert relative_error(found, Reconstructor.classical(geometry).reconstruct(views)) < 1e-4
