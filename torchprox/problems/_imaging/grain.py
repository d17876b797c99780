"""The spectrum of a picture's noise, over colours and bands of frequency, from its flattest blocks.

A camera, a resize or JPEG leaves noise that is correlated, with almost none at the highest frequencies or in fine
hues. Texture can look alike. So the noise counts as white unless there are signs of such a past, and a floor at which
few blocks lie is put down to texture.
"""

import math

import torch
from torch import Tensor

from torchprox.linalg._functions import probe_like

SIDE, MOST_BLOCKS, FEWEST_BLOCKS = 8, 20_000, 200
EDGES = 1.5, 2.5, 3.7, 5.2, 7.0  # between the bands, in the radius of a block's cosine frequencies
MIDDLE = 2  # the lowest band in which a flat block has more noise than picture
FLATTEST, UNDER_A_BLUR = 0.15, 0.7  # the share of the blocks that count as flat
RISE = 1.4, 3.0  # the most that noise's power rises toward each lower band: in the brightness, and in a hue
STEEP, BENT = 10.0, 1.7  # a camera's power falls so from the middle to the top, and so much faster there than below
FALLING = 1.55  # between the top two bands of a blurred file, where white noise would be level
SMOOTH_HUES = 0.6  # grey levels of noise at the finest hues, under which a file has been through a camera or JPEG
NOISY_HUES = 0.25, 6.0  # a hue's power in the middle bands that no picture has: beside the brightness and its own top
LEVELS, ON_GRID = 255, 0.01  # a file's grey levels, and the distance from one within which a pixel lies on it
SHADES, SHADE_TAIL, EVEN = 5, (0.02, 0.2), 2.6  # in most of so many shades, a camera's tail is under this
LOW_TAIL, OF_NOISE, OF_TEXTURE = (0.01, 0.1), 0.3, 0.7  # the logarithm of that tail, for noise and for texture
FEW_BLOCKS = 1200  # among so few, which overlap, the square of noise's tail is twice as large
FINE_TEXTURE, FINE_HUES = 0.033, 0.004  # of the span, the strongest texture that a picture's flattest blocks have
BRIGHTER = 1.7  # the most that its power in a typical shade exceeds that in the flattest blocks
COLOURED = 3.0  # times the power of white noise, which a band that a blur has emptied shows if the noise is not white
GREY = 10.0  # times the hues' power, which the brightness has if its noise is its own
SCENE = 128  # the side of the scene on which a blur is tried
SUREST = 0.99  # the largest share of a floor that is put down to texture


def _cosines(size: int) -> Tensor:
    """The orthonormal cosine transform. Across three colours it gives the brightness and two hues."""
    at = torch.arange(size, dtype=torch.float64, device="cpu")
    basis = (math.pi * at[:, None] * (at + 0.5) / size).cos()
    return basis / basis.norm(dim=1, keepdim=True)


def _bands(rows: Tensor, columns: Tensor) -> Tensor:
    return torch.bucketize(rows[:, None].hypot(columns), rows.new_tensor(EDGES))


def _members() -> Tensor:
    """For each frequency of a block but the first, which band it is in."""
    at = torch.arange(SIDE, dtype=torch.float64, device="cpu")
    return torch.nn.functional.one_hot(_bands(at, at).flatten()[1:]).double()


def moments(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """The variance of a pixel, and the power at which most of it lies. The last dims are colours and bands."""
    shares = (_members().mean(0) / spectrum.shape[-2]).to(spectrum)
    variance = (spectrum * shares).sum((-2, -1))
    return variance, (spectrum.square() * shares).sum((-2, -1)) / variance


def coloured_probe(spectrum: Tensor, like: Tensor, seed: int) -> Tensor:
    """Gaussian noise with each image's spectrum, for (images, colours, rows, columns)."""
    height, width = like.shape[-2:]
    rows, columns = torch.fft.fftfreq(height, device="cpu"), torch.fft.rfftfreq(width, device="cpu")
    gains = spectrum.sqrt()[:, :, _bands(2 * SIDE * rows, 2 * SIDE * columns).to(spectrum.device)]
    noise = torch.fft.irfft2(torch.fft.rfft2(probe_like(like, seed)) * gains, (height, width))
    return (_cosines(like.shape[1]).T.to(like) @ noise.flatten(2)).view(like.shape)


def _blocks(image: Tensor, measured: Tensor) -> Tensor:
    """Those that are whole and not clipped, as (colours, blocks, pixels), from the darkest to the brightest."""
    stride = math.ceil(math.sqrt(image[0].numel() / MOST_BLOCKS)) | 1  # odd, to meet JPEG's blocks in every place
    blocks, known = (
        t.unfold(1, SIDE, stride).unfold(2, SIDE, stride).flatten(1, 2).flatten(2) for t in (image, measured)
    )
    low, high = image.aminmax()
    is_clipped = ((blocks == low) | (blocks == high)).sum((0, 2)) > 1
    blocks = blocks[:, known.all(2).all(0) & ~is_clipped].cpu().double()
    return blocks[:, blocks.mean((0, 2)).argsort()]


def _grey_level(blocks: Tensor) -> float:
    """The step between the values of a file's pixels, or 0 if they lie on no such grid."""
    gaps = blocks[:, :: blocks.shape[1] // FEWEST_BLOCKS].unique().diff()
    if not 0 < len(gaps) <= LEVELS:
        return 0.0
    steps = gaps / gaps.min()
    return float(gaps.min()) * bool((steps - steps.round()).abs().max() < ON_GRID)


def _floor(energies: Tensor, share: float) -> Tensor:
    """The mean of the flattest blocks."""
    totals = energies.sum(1) @ _members().sum(0)
    return energies[totals <= totals.quantile(share)].mean(0)


def _tail(energies: Tensor, shares: tuple[float, float]) -> Tensor:
    """The ratio of two low quantiles of the blocks' fine detail. Noise makes flat blocks alike; texture does not."""
    low, high = (energies[:, 0, MIDDLE:] @ _members().sum(0)[MIDDLE:]).quantile(energies.new_tensor(shares))
    return high / low


def _without_texture(power: Tensor, energies: Tensor, most: float) -> Tensor:
    """The share of this power that is noise, if texture has at `most` so much. Twice that is all noise."""
    by_chance = OF_NOISE**2 * (1 + FEW_BLOCKS / len(energies))
    texture = (_tail(energies, LOW_TAIL).log().square() - by_chance).clamp(min=0).sqrt() / OF_TEXTURE
    return 1 - (texture.clamp(max=1) * (2 * most / power - 1).clamp(0, SUREST)).nan_to_num(0.0)


def _energies(blocks: Tensor) -> Tensor:
    """Each block's mean square in each colour and band."""
    members, cosines = _members(), torch.kron(_cosines(SIDE), _cosines(SIDE))[1:]
    squares = torch.tensordot(_cosines(len(blocks)), blocks @ cosines.T, 1).square()
    return (squares @ members / members.sum(0)).transpose(0, 1)


def blurred_profile(kernel: Tensor, strides: tuple[int, int]) -> Tensor:
    """The power in each band, over that in the lowest, of a scene whose amplitudes fall as 1 / f, after a blur."""
    size = [SCENE * stride + taps for stride, taps in zip(strides, kernel.shape, strict=True)]
    rows, columns = torch.fft.fftfreq(size[0], device="cpu"), torch.fft.rfftfreq(size[1], device="cpu")
    waves = torch.fft.rfft2(probe_like(rows.new_empty(size).double())) * torch.fft.rfft2(kernel.cpu().double(), size)
    scene = torch.fft.irfft2(waves / rows[:, None].hypot(columns).clamp(min=1 / SCENE), size)
    scene = scene[None, :: strides[0], :: strides[1]]
    powers = _energies(_blocks(scene, torch.ones_like(scene, dtype=torch.bool))).mean(0)[0]
    return powers / powers[0]


def _rising_slowly(floor: Tensor, trusted: int) -> Tensor:
    """With the bands below the `trusted` one cut down to what noise could have there."""
    floor, rises = floor.clone(), floor.new_tensor([RISE[0], *[RISE[1]] * (len(floor) - 1)])
    for band in reversed(range(trusted)):
        floor[:, band] = floor[:, band].minimum(rises * floor[:, band + 1])
    return floor


def noise_spectrum(image: Tensor, measured: Tensor, white: float, span: float, profile: Tensor | None) -> Tensor:
    """The power of the noise of one picture, as (colours, bands).

    `white` is its deviation if it is white. A picture that is blurred has the blur's `blurred_profile`.
    """
    colours = len(image)
    if colours > 1 and torch.equal(image, image[:1].expand_as(image)):  # grey, stored in colours
        grey = noise_spectrum(image[:1], measured[:1], white, span, profile)
        return torch.cat([colours * grey, grey.new_zeros(colours - 1, grey.shape[1])])
    level = torch.full((colours, len(EDGES) + 1), white**2, dtype=torch.float64, device="cpu")
    if min(image.shape[1:]) < SIDE or not white >= 0 or (blocks := _blocks(image, measured)).shape[1] < FEWEST_BLOCKS:
        return level
    energies = _energies(blocks)
    floor, step, shades = _floor(energies, FLATTEST), _grey_level(blocks), energies.chunk(SHADES)
    light, hues = floor[0], floor[1:].mean(0)

    is_steep = light[MIDDLE] > STEEP * light[-1] and light[MIDDLE + 1] / light[-1] > BENT * light[0] / light[MIDDLE]
    is_a_cameras = is_steep and torch.stack([_tail(shade, SHADE_TAIL) for shade in shades]).median() < EVEN
    has_noisy_hues = hues[MIDDLE + 1] > max(NOISY_HUES[0] * light[MIDDLE + 1], NOISY_HUES[1] * hues[-1])
    is_a_jpeg = step and hues[-1] < (SMOOTH_HUES * step) ** 2
    if profile is not None:  # what the blur has taken out of the picture shows the noise alone
        unexplained = (floor - floor[:, :1] * profile)[:, MIDDLE:]
        is_coloured = ((unexplained > COLOURED * level[:, MIDDLE:]) & (unexplained > floor[:, MIDDLE:] / 2)).any()
        is_a_jpeg = is_a_jpeg or (step and light[-2] > FALLING * light[-1])
        if not (is_a_cameras or has_noisy_hues or is_a_jpeg or is_coloured):
            return level
        return _rising_slowly(_floor(energies, UNDER_A_BLUR), MIDDLE + 1)  # JPEG errs most where nothing is flat

    texture = colours * (FINE_TEXTURE * span) ** 2
    if is_a_cameras:  # whose noise depends on the brightness
        floor = torch.stack([_floor(shade, FLATTEST) for shade in shades]).median(0).values.minimum(BRIGHTER * floor)
    if is_a_cameras or has_noisy_hues or is_a_jpeg:
        floor = _rising_slowly(floor, MIDDLE)
        floor *= 1.0 if is_a_cameras else _without_texture(light[MIDDLE + 1], energies, texture)
        return floor.maximum(hues) if has_noisy_hues else floor
    if colours == 1:
        level = level.minimum(light[-1])
        return level * _without_texture(level[0, 0], energies, texture)
    level = level * _without_texture(level[0, 0], energies, (FINE_HUES * span) ** 2)
    if light[-1] > max(GREY * hues[-1], light[MIDDLE] / 2):  # white noise that the colours share
        level[0] = level[0].maximum(light[-1] * _without_texture(light[-1], energies, texture))
    return level
