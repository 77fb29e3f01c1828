"""Lee and Kim: tracing time with the repeated pattern, against Zhao's tracer."""

import papers
import sysmat

PAPER = {64: 0.13, 256: 1 - 6.95 / 8.32, 512: 1 - 23.82 / 30.48, 1024: 1 - 91.48 / 116.04}


def main() -> None:
    options = papers.options(__doc__)
    sizes, repeats = ((64, 128), 1) if options.quick else ((64, 128, 256, 512, 1024), 7)
    rows, savings = [], []
    for size in sizes:
        geometry = sysmat.ParallelBeam(size, papers.even_angles(180, 180), size)
        seconds = papers.tracing_seconds(geometry, ("zhao", "lee-kim"), repeats)
        savings.append(1 - seconds["lee-kim"] / seconds["zhao"])
        paper = f"{PAPER[size]:.0%}" if size in PAPER else ""
        rows.append(
            (
                size,
                *(f"{1e3 * value:.1f}" for value in seconds.values()),
                f"{savings[-1]:.0%}",
                paper,
            )
        )
    print(
        papers.markdown_table(
            ["size", "zhao, ms", "lee-kim, ms", "time saved", "in the paper"], rows
        )
    )
    figure, ((axes,),) = papers.panels(1, 1)
    axes.plot(list(PAPER), [100 * saved for saved in PAPER.values()], "s--", label="paper, MATLAB")
    axes.plot(sizes, [100 * saved for saved in savings], "o-", label="ours, compiled")
    axes.set_xscale("log", base=2)
    axes.set(xlabel="pixels along a side", ylabel="time saved, %")
    axes.legend()
    papers.save(figure, options.output / "paper-lee-kim.png")


if __name__ == "__main__":
    main()
