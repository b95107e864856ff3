"""The two denoising networks. Each is a small U-Net that estimates the errors in a tile.

A tile is (batch, channels, z, y, x), in units of the scan's error level. The result is (batch, z, y, x).
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from lfbp_core.model.denoiser import Tiling

_FLAT_WIDTH, _SLAB_WIDTH, _DEEP_WIDTH = 16, 32, 12  # channels at the finest level
_SLICES, _CONTEXT = 4, 2
_LEAK = 0.1  # with no biases, a whole layer of plain ReLUs can fall silent in training, and never recover
_GREY_SCALE = 4.0  # in error levels; brighter voxels all look much alike


def _initialise(network: nn.Module, last: nn.Conv2d | nn.Conv3d) -> None:
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.Conv3d):
            nn.init.kaiming_normal_(layer.weight, a=1.0)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)
    with torch.no_grad():
        last.weight *= 0.1


class ZeroSumConv(nn.Conv2d):
    """A convolution that is blind to a constant, so that noise looks the same on any grey value."""

    def kernel(self) -> Tensor:
        return self.weight - self.weight.mean((1, 2, 3), keepdim=True)

    def forward(self, planes: Tensor) -> Tensor:
        return functional.conv2d(planes, self.kernel(), self.bias, self.stride)


class FastDenoiser(nn.Module):
    """For the noise of filtered back-projection, at about 3000 multiplications a voxel.

    Neighbouring slices are its channels, since 2D convolutions are the fastest on a CPU. It works on blocks of
    2 x 2 voxels, as FFDNet does (Zhang, Zuo and Zhang, 2018), and gives four slices at once. Only runs of format 3
    have one that is not 3D.
    """

    sees_first_image = False

    def __init__(self, *, in_3d: bool) -> None:
        super().__init__()
        slices, context, width = (_SLICES, _CONTEXT, _SLAB_WIDTH) if in_3d else (1, 0, _FLAT_WIDTH)
        self.tiling = Tiling(stride=(slices, 4, 4), reach=(0, 20, 20), context=context)
        given = slices + 2 * context
        self.pad = nn.ReplicationPad2d(1)
        self.encode = nn.Sequential(
            ZeroSumConv(given, width, 4, 2), nn.ReLU(), nn.Conv2d(width, width, 3, padding=1), nn.ReLU()
        )
        self.down = nn.Conv2d(width, 2 * width, 2, 2)
        self.grey = nn.Sequential(nn.AvgPool2d(4), nn.Softsign(), nn.Conv2d(given, 2 * width, 1))
        self.middle = nn.Sequential(
            nn.ReLU(),
            *(layer for _ in range(2) for layer in (nn.Conv2d(2 * width, 2 * width, 3, padding=1), nn.ReLU())),
            nn.Conv2d(2 * width, width, 1),
            nn.Upsample(scale_factor=(2, 2)),
        )
        self.decode = nn.Sequential(nn.Conv2d(width, width, 3, padding=1), nn.ReLU())
        self.last = nn.Conv2d(width, 4 * slices, 3, padding=1)
        self.last_linear = ZeroSumConv(given, 4 * slices, 4, 2)
        self.spread = nn.PixelShuffle(2)
        _initialise(self, self.last)
        nn.init.zeros_(self.last_linear.weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, image: Tensor) -> Tensor:
        planes = image.squeeze(1).contiguous(memory_format=torch.channels_last)
        padded = self.pad(planes)
        fine = self.encode(padded)
        coarse = self.middle(self.down(fine) + self.grey(planes / _GREY_SCALE))
        return self.spread(self.last(self.decode(fine + coarse)) + self.last_linear(padded))


class DeepDenoiser(nn.Module):
    """For what iterations leave where data are missing. It is 3D, and about five times as costly.

    Its channels are the iterations' image, and the first back-projection, which still has the faint detail that a
    prior removes. With no biases, it treats an object of any contrast alike (Mohan and others, 2020).
    """

    sees_first_image = True

    def __init__(self, *, in_3d: bool) -> None:
        super().__init__()
        width = _DEEP_WIDTH * (1 if in_3d else 2)
        depth = 1 + in_3d
        self.tiling = Tiling(stride=(depth, 4, 4), reach=(10 * in_3d, 20, 20))

        def convolve(given: int, made: int) -> nn.Sequential:
            return nn.Sequential(
                nn.Conv3d(given, made, (1 + 2 * in_3d, 3, 3), padding=(int(in_3d), 1, 1), bias=False),
                nn.LeakyReLU(_LEAK),
            )

        def down(given: int, slices: int) -> nn.Sequential:
            return nn.Sequential(
                nn.Conv3d(given, 2 * given, (slices, 2, 2), (slices, 2, 2), bias=False), nn.LeakyReLU(_LEAK)
            )

        def up(made: int, slices: int) -> nn.Sequential:
            return nn.Sequential(nn.Conv3d(2 * made, made, 1, bias=False), nn.Upsample(scale_factor=(slices, 2, 2)))

        self.encode = convolve(2, width)
        self.down = nn.Sequential(down(width, 1), convolve(2 * width, 2 * width))
        self.middle = nn.Sequential(
            down(2 * width, depth),
            convolve(4 * width, 4 * width),
            convolve(4 * width, 4 * width),
            up(2 * width, depth),
        )
        self.up = nn.Sequential(convolve(2 * width, 2 * width), up(width, 1))
        self.decode = convolve(width, width)
        self.last = nn.Conv3d(width, 1, 1, bias=False)
        _initialise(self, self.last)
        with torch.no_grad():  # the second channel starts out as the first back-projection less the image
            first = next(self.encode.parameters())
            first[:, 0] -= first[:, 1]
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, image: Tensor) -> Tensor:
        fine = self.encode(image.contiguous(memory_format=torch.channels_last_3d))
        medium = self.down(fine)
        return self.last(self.decode(fine + self.up(medium + self.middle(medium)))).squeeze(1)


Denoiser = FastDenoiser | DeepDenoiser


def denoiser_for(*, after_passes: bool, in_3d: bool) -> Denoiser:
    return (DeepDenoiser if after_passes else FastDenoiser)(in_3d=in_3d)
