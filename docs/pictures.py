"""What the manual's pictures share."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image  # it comes with Matplotlib

from vdp_mpi.report import plots

COLOURS = 96  # enough for smooth lines


def save(figure: Figure, path: Path) -> None:
    """Write a PNG file with a small palette."""
    picture = Image.open(io.BytesIO(plots.image(figure))).convert("RGB")
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
