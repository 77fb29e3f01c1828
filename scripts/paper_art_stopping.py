"""The number of ART iterations (2023): where its rule stops, with and without noise."""

import numpy as np

import papers
import solvers
import sysmat
from sysmat import phantoms

WATER = 0.0206  # per mm, at 60 keV
GADOLINIUM = 0.01175  # what each percent by weight adds to that
# Photons a view: the paper's sinogram noise, then its stops and image noise by views.
PAPER = {
    1e6: (5.4, (13, 6, 4), (15.2, 14.2, 12.8)),
    3e6: (3.1, (9, 6, 5), (11.2, 10.9, 10.3)),
    6e6: (2.1, (7, 6, 5), (8.9, 9.2, 8.2)),
}
RULE = solvers.ResidualChange(1e-3)


def main() -> None:
    options = papers.options(__doc__)
    shrink = 8 if options.quick else 1
    size, bins = 512 // shrink, 920 // shrink
    cylinder = phantoms.disc(90, value=WATER)
    for percent, place in enumerate([(45, 0), (0, 45), (-45, 0), (0, -45)], start=1):
        cylinder += phantoms.disc(10, place, percent * GADOLINIUM)

    figure, axes = papers.panels(3, 3)
    rows = []
    for column, views in enumerate((360, 720, 1440)):
        geometry = sysmat.FanBeam(
            size,
            papers.even_angles(views // shrink, 360),
            bins,
            pixel_size=250 / size,
            bin_size=np.deg2rad(0.0543) * 1085.6 * shrink,
            source_to_axis=596,
            source_to_detector=1085.6,
            detector="arc",
        )
        A = sysmat.build(geometry, "siddon", cache=options.cache)
        exact = cylinder.sinogram(geometry)
        water = phantoms.disc(20).image(geometry, 1) > 0
        # As in the paper, noise is measured on central rays that miss the inserts.
        plain = phantoms.disc(90, value=WATER).sinogram(geometry)
        central = (plain > 0.98 * plain.max()) & (exact == plain)
        for row, (photons, (paper_noise, stops, image_noises)) in enumerate(PAPER.items()):
            noisy = phantoms.poisson_noise(exact, photons / bins, seed=0)
            noise = 100 * (noisy - exact)[central].std() / exact[central].mean()
            result = solvers.art(A, noisy, 50, stop=RULE)
            image_noise = 100 * result.image[water].std() / result.image[water].mean()
            rows.append(
                (
                    f"{photons:,.0f}",
                    views // shrink,
                    f"{paper_noise} / {noise:.1f}",
                    f"{stops[column]} / {result.iterations}",
                    f"{image_noises[column]} / {image_noise:.1f}",
                )
            )
            papers.show(
                [axes[row, column]],
                {f"{photons:,.0f} photons, {views // shrink} views": result.image},
                0,
                0.07,
            )
    print(
        papers.markdown_table(
            [
                "photons a view",
                "views",
                "sinogram noise, %: paper / ours",
                "stops at",
                "image noise, %",
            ],
            sorted(rows),
        )
    )
    papers.save(figure, options.output / "paper-art-stopping.png")

    parallel = sysmat.ParallelBeam(
        size, papers.even_angles(360 // shrink, 180), size, pixel_size=2 / size, bin_size=2 / size
    )
    matrix = sysmat.build(parallel, "siddon", cache=options.cache)
    head = phantoms.shepp_logan(1).sinogram(parallel)
    stopped = [
        (order, solvers.art(matrix, head, 50, order=order, stop=RULE).iterations)
        for order in ("golden", "sequential")
    ]
    print(papers.markdown_table(["noise-free Shepp-Logan", "stops at"], [("paper", 4), *stopped]))


if __name__ == "__main__":
    main()
