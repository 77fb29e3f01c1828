"""Chon and Gil: tracing time against Jacobs and Siddon, and the image after 20 ART iterations."""

import itertools

import numpy as np

import papers
import solvers
import sysmat

TRACERS = ("siddon", "jacobs", "chon-gil")


def main() -> None:
    options = papers.options(__doc__)
    size, views, repeats = (32, 44, 1) if options.quick else (512, 720, 3)
    scans: dict[str, object] = {
        f"parallel, {bins} x {count}": sysmat.ParallelBeam(
            size, papers.even_angles(count, 180), bins, bin_size=size / bins
        )
        for bins, count in itertools.product((size, 2 * size), (views // 2, views, 2 * views))
    }
    scans[f"fan, {2 * size} x {views}"] = sysmat.FanBeam(
        size,
        papers.even_angles(views, 360),
        2 * size,
        source_to_axis=2 * size,
        source_to_detector=4 * size,
    )
    rows = []
    for name, scan in scans.items():
        seconds = papers.tracing_seconds(scan, TRACERS, repeats)
        saved = (
            f"{1 - seconds['chon-gil'] / seconds[other]:.0%}" for other in ("jacobs", "siddon")
        )
        rows.append((name, *(f"{1e3 * seconds[tracer]:.0f}" for tracer in TRACERS), *saved))
    print(
        papers.markdown_table(
            ["rays x views", *(f"{t}, ms" for t in TRACERS), "saved on Jacobs", "on Siddon"], rows
        )
    )

    geometry = sysmat.ParallelBeam(size, papers.even_angles(views, 180), size)
    head = sysmat.phantoms.shepp_logan(size / 2)
    A = sysmat.build(geometry, "chon-gil", cache=options.cache)
    images = {"phantom": head.image(geometry)}
    quality = [("paper", "0.036", "35.65")]
    for order in ("golden", "sequential"):
        image = images[f"ART, {order} order"] = solvers.art(
            A, head.sinogram(geometry), 20, order=order
        ).image
        rmse = np.sqrt(np.mean((image - images["phantom"]) ** 2))
        quality.append(
            (f"ours, {order} order", f"{rmse:.4f}", f"{20 * np.log10(image.max() / rmse):.2f}")
        )
    print(papers.markdown_table(["20 ART iterations", "RMSE", "PSNR, dB"], quality))
    figure, axes = papers.panels(1, 3)
    papers.show(axes[0], images, 0.9, 1.1)
    papers.save(figure, options.output / "paper-chon-gil.png")


if __name__ == "__main__":
    main()
