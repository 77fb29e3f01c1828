"""Train a small unrolled network through the matrix, on sparse and noisy scans, in PyTorch."""

import numpy as np
import torch

import solvers
import sysmat
from sysmat import phantoms

geometry = sysmat.ParallelBeam(32, np.linspace(0, np.pi, 12, endpoint=False), 46)
A = sysmat.build(geometry)
project, random = sysmat.to_torch(A), np.random.default_rng(0)
torch.manual_seed(0)


def draw(count: int) -> tuple[torch.Tensor, ...]:
    """Images of two discs, their scans and their FBPs, each as (batch, channel, ...)."""
    discs = [
        phantoms.disc(random.uniform(3, 8), random.uniform(-7, 7, 2).tolist())
        for _ in range(2 * count)
    ]
    images = np.array([disc.image(geometry, 2) for disc in discs]).reshape(count, 2, 32, 32).sum(1)
    scans = A.forward(images) + random.normal(0, 0.5, (count, *A.sinogram_shape))
    arrays = (images, scans, solvers.fbp(A, scans, "hann").image)
    return tuple(torch.tensor(array[:, None], dtype=torch.float32) for array in arrays)


class Unrolled(torch.nn.Module):
    """Each stage sees the image and the gradient of its misfit, and learns the step."""

    def __init__(self, stages: int = 3) -> None:
        super().__init__()
        conv, relu = torch.nn.Conv2d, torch.nn.ReLU
        self.stages = torch.nn.ModuleList(
            torch.nn.Sequential(conv(2, 12, 3, padding=1), relu(), conv(12, 1, 3, padding=1))
            for _ in range(stages)
        )

    def forward(self, image: torch.Tensor, scan: torch.Tensor) -> torch.Tensor:
        for stage in self.stages:
            gradient = project.back(project(image) - scan) / (32 * 12)
            image = image + stage(torch.cat([image, gradient], dim=1))
        return image


network = Unrolled()
optimiser = torch.optim.Adam(network.parameters(), 5e-3)
for _ in range(150):
    truth, scan, first = draw(8)
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(network(first, scan), truth).backward()
    optimiser.step()

truth, scan, first = draw(32)
for name, image in (("fbp", first), ("network", network(first, scan).detach())):
    print(f"{name}: error {(image - truth).norm() / truth.norm():.3f}")
