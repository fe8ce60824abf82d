"""The README's figure of GW150914, from GWOSC's files for H1 and L1.

python -m benchmarks.followup_figure H1.hdf5 L1.hdf5 --out docs/images/gw150914.png
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from roq_followup import Result, follow_up
from roq_followup.outputs import figures, sky_figure

GW150914 = 1126259462.42
VIEW = (-0.13, 0.05)  # s


def plot(result: Result) -> Figure:
    findings = result.products["wavelets"]
    reconstruction = findings.reconstruction
    figure = Figure((10, 3.9), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(1.15, 1))
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    rows = left.subplots(len(reconstruction.segments), sharex=True, sharey=True)
    for index, axes in enumerate(rows):
        figures.draw_fit(axes, reconstruction, index, findings.extent._replace(begin=VIEW[0], end=VIEW[1]), "mean")
    rows[-1].set(xlabel=f"time after GPS {GW150914} (s)")
    left.legend(*rows[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    sky_figure.draw_whole_sky(right.add_subplot(projection="mollweide"), findings.sky_map)
    right.supxlabel("Data: LIGO Scientific and Virgo Collaborations, through GWOSC", fontsize=8, color="#5c5c5c")
    figure.suptitle(
        f"GW150914 as about {result.wavelets.count.median:.0f} wavelets: SNR {result.wavelets.network_snr:.1f}, "
        f"and 90 % of the sky map in {result.sky_area_90:.0f} deg²"
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs=2, metavar="FILE")
    parser.add_argument("--out", type=Path, default=Path("gw150914.png"))
    args = parser.parse_args()
    strain = dict(zip(["H1", "L1"], args.files, strict=True))
    plot(follow_up(strain, GW150914)).savefig(args.out, dpi=120)


if __name__ == "__main__":
    main()
