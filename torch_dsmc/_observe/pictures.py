"""Small labelled pictures for TensorBoard, drawn with Pillow."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_LEFT, _TOP, _WIDTH, _HEIGHT, _BELOW = 85, 24, 300, 200, 24
_FONT_SIZE = 15  # TensorBoard shrinks a picture to fit its card.
_LINES = ("#1f5fa8", "#d9690f", "#2a8c3c", "#b0263c", "#7a4fa3", "#6b6b6b")
_DARK_TO_LIGHT = [(30, 20, 80), (45, 100, 145), (40, 165, 130), (160, 215, 70), (255, 240, 120)]
_BLUE_TO_RED = [(30, 70, 160), (135, 175, 220), (248, 248, 248), (235, 150, 120), (170, 25, 40)]


def profile(curves: Mapping[str, np.ndarray], length: float, origin: float = 0.0) -> np.ndarray:
    """Values in the cells of one axis, as lines. Shape (height, width, 3)."""
    low, high = _extremes(np.stack(list(curves.values())))
    image, pen = _framed(_WIDTH, _HEIGHT, (low, high), _along_x(origin, length), right=20)
    place = float(_LEFT)
    for k, (name, values) in enumerate(curves.items()):
        colour, values = _LINES[k % len(_LINES)], values.repeat(2 if len(values) == 1 else 1)
        x = _LEFT + _WIDTH * (np.arange(len(values)) + 0.5) / len(values)
        y = _TOP + _HEIGHT * (high - values) / (high - low)
        pen.line(np.c_[x, y].ravel().tolist(), colour, width=2)
        pen.text((place, 4), name, colour)
        place += pen.textlength(name) + 12
    return np.asarray(image)


def field(
    values: np.ndarray,
    size: Sequence[float],
    origin: Sequence[float] = (0.0, 0.0),
    outlines: Sequence[np.ndarray] = (),
) -> np.ndarray:
    """Values in the cells of two axes, as colours: x to the right and y upward.

    Each of `outlines` has segments, shape (n, 2, 2), to draw over them.
    """
    low, high = _extremes(values)
    colours = _DARK_TO_LIGHT
    if low < 0 < high:
        low, high, colours = -max(-low, high), max(-low, high), _BLUE_TO_RED
    width, height = (max(round(_WIDTH * length / max(size)), 80) for length in size)
    span = origin[1], origin[1] + size[1]
    image, pen = _framed(width, height, span, _along_x(origin[0], size[0]), right=110)

    def paste(shares: np.ndarray, left: int, wide: int) -> None:
        stops = np.linspace(0, 1, len(colours))
        pixels = np.stack([np.interp(shares, stops, each) for each in np.transpose(colours)], -1)
        cells = Image.fromarray(pixels.astype(np.uint8))
        image.paste(cells.resize((wide, height), Image.Resampling.BOX), (left, _TOP))

    paste((values.T[::-1] - low) / (high - low), _LEFT, width)
    layer = Image.new("RGBA", (width, height))  # It cuts off what is outside the box.
    tracer = ImageDraw.Draw(layer)
    for colour, thickness in (("black", 3), ("white", 1)):  # One of them shows on any colour.
        for segments in outlines:
            pixels = (segments - origin) / size * (width, -height) + (0, height)
            for ends in pixels.reshape(-1, 4).tolist():
                tracer.line(ends, colour, thickness)
    image.paste(layer, (_LEFT, _TOP), layer)
    bar = _LEFT + width + 10
    paste(np.linspace(1, 0, height)[:, None], bar, 12)
    pen.text((bar + 16, _TOP - 4), f"{high:.4g}", "black")
    pen.text((bar + 16, _TOP + height - 14), f"{low:.4g}", "black")
    return np.asarray(image)


def histogram(
    name: str, edges: np.ndarray, density: np.ndarray, target: np.ndarray | None = None
) -> np.ndarray:
    """A density as a line of steps, over the target's in grey."""
    high = 1.05 * max(density.max(), 0 if target is None else target.max()) or 1.0
    ends = f"{edges[0]:.4g}", f"{name} = {edges[-1]:.4g}"
    image, pen = _framed(_WIDTH, _HEIGHT, (0, high), ends, right=20)

    def outline(values: np.ndarray) -> list[float]:
        x = _LEFT + np.linspace(0, _WIDTH - 1, len(edges)).repeat(2)
        y = _TOP + (_HEIGHT - 1) * (1 - np.r_[0, values.repeat(2), 0] / high)
        return np.c_[x, y].ravel().tolist()

    if target is not None:
        pen.polygon(outline(target), "#c8c8c8")
        pen.text((_LEFT + 65, 4), "target", "#6b6b6b")
    pen.line(outline(density), _LINES[0], width=2)
    pen.text((_LEFT, 4), "current", _LINES[0])
    return np.asarray(image)


def section(triangles: np.ndarray, z: float) -> np.ndarray:
    """The segments (n, 2, 2) in which triangles (F, 3, 3) pass through a height."""
    following = np.roll(triangles, -1, 1)
    passes = (triangles[..., 2] > z) != (following[..., 2] > z)  # Two edges of each do, or none.
    start, edge = triangles[passes], (following - triangles)[passes]
    return (start + edge * (z - start[:, 2:]) / edge[:, 2:])[:, :2].reshape(-1, 2, 2)


def _along_x(origin: float, length: float) -> tuple[str, str]:
    return f"{origin:.4g}", f"x = {origin + length:.4g}"


def _extremes(values: np.ndarray) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    return low, high if high > low else low + (abs(low) or 1)


def _framed(
    width: int, height: int, span: tuple[float, float], ends: tuple[str, str], right: int
) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    image = Image.new("RGB", (_LEFT + width + right, _TOP + height + _BELOW), "white")
    pen, bottom = ImageDraw.Draw(image), _TOP + height
    pen.font = ImageFont.load_default(_FONT_SIZE)

    def write_up_to(x: float, y: float, text: str) -> None:
        pen.text((x - pen.textlength(text), y), text, "black")

    pen.rectangle((_LEFT - 1, _TOP - 1, _LEFT + width, bottom), outline="grey")
    write_up_to(_LEFT - 5, _TOP - 4, f"{span[1]:.4g}")
    write_up_to(_LEFT - 5, bottom - 14, f"{span[0]:.4g}")
    pen.text((_LEFT, bottom + 4), ends[0], "black")
    write_up_to(_LEFT + width, bottom + 4, ends[1])
    return image, pen
