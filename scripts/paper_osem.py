"""Kim, Lee and Kim (2003): five projector pairs for OS-EM, from 1 to 32 subsets."""

import statistics

import numpy as np

import papers
import solvers
import sysmat

# The paper's set-up time in ms, table size in MB, and error in %.
PAPER = {
    "pixel-linear": (30, 20, 17.05),
    "pixel-cubic": (120, 41, 15.34),
    "siddon": (770, 20, 16.16),
    "rotation-bilinear": (1550, 65, 17.04),
    "rotation-bicubic": (12240, 96, 15.05),
}
SUBSETS = (1, 2, 4, 8, 16, 32)


def main() -> None:
    options = papers.options(__doc__)
    size = 32 if options.quick else 128
    geometry = sysmat.ParallelBeam((size, size), papers.even_angles(size, 360), size)
    truth = sysmat.phantoms.shepp_logan(size / 2, modified=True).image(geometry)
    tables, errors, images = [], [], dict[str, np.ndarray]()
    for method, (paper_ms, paper_mb, paper_error) in PAPER.items():
        builds = [sysmat.build(geometry, method, cache=False, symmetry=False) for _ in range(3)]
        A = sysmat.build(geometry, method, cache=options.cache)
        set_up = statistics.median(B.costs.build_seconds for B in builds)
        tables.append(
            (
                method,
                paper_ms,
                f"{1e3 * set_up:.0f}",
                paper_mb,
                f"{builds[0].nbytes / 1e6:.1f}",
                f"{A.nbytes / 1e6:.1f}",
            )
        )
        counts, cells = A.forward(truth).clip(0), []  # cubic weights undershoot beside an edge
        for subsets in SUBSETS:
            result = solvers.osem(A, counts, 64 // subsets, subsets=subsets)
            error = 100 * np.linalg.norm(result.image - truth) / np.linalg.norm(truth)
            cells.append(f"{error:.2f} ({1e3 * min(result.costs.iteration_seconds):.1f})")
            images.setdefault(method, result.image)
        errors.append((method, paper_error, *cells))
    print(
        papers.markdown_table(
            ["method", "set-up, ms: paper", "ours", "table, MB: paper", "ours", "ours, folded"],
            tables,
        )
    )
    print(
        papers.markdown_table(
            ["error, % (ms a pass)", "paper, 1 x 64", *(f"{s} x {64 // s}" for s in SUBSETS)],
            errors,
        )
    )
    figure, axes = papers.panels(1, len(images))
    papers.show(axes[0], images, 0, 0.5)
    papers.save(figure, options.output / "paper-osem.png")


if __name__ == "__main__":
    main()
