"""Regions and zoom."""

from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import SMALL, shared_model
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data as pictures

from dctm_torch import Features, Labels, Match, geometry
from dctm_torch.io.regions import as_region
from dctm_torch.matcher.cutting import cut_out

SIZE = (360, 480)
CAT = 8  # its class in PASCAL's masks
EYES_AND_MOUTH = torch.tensor([[127.0, 47], [154, 48], [140, 68]])
HERS = torch.tensor([[74.0, 64], [101, 63], [88, 90]])  # model-labelled


def scene(backdrop, *pasted):
    canvas = geometry.resize(torch.from_numpy(backdrop).movedim(2, 0)[None] / 255, SIZE).clone()
    for image, x, y in pasted:
        canvas[..., y : y + image.shape[2], x : x + image.shape[3]] = image
    return canvas


@pytest.fixture(scope="module")
def heads(astronaut, hopper):
    return astronaut[..., :110, 85:195], hopper[..., 10:130, 30:145]


def on(points, x, y):
    return points + torch.tensor([x, y])


@pytest.fixture(scope="module")
def quick():
    return shared_model(descriptor="daisy", **SMALL)


@given(
    st.integers(0, 20),
    st.integers(0, 12),
    st.integers(2, 12),
    st.integers(2, 12),
    st.sampled_from([3, 8, 20]),
)
def test_a_crop_is_a_slice_resized(x, y, width, height, side):
    image = torch.rand(1, 2, 24, 32)
    corners = geometry.to_normalised(torch.tensor([[x, y], [x + width, y + height]]) - 0.5, (24, 32))
    # On a flat surround, since the crop's filter reaches past the box and the reference's cannot.
    inner = image[..., y : y + height, x : x + width]
    padded = F.pad(inner, (x, 32 - x - width, y, 24 - y - height), "replicate")
    expected = F.interpolate(inner, (side, side), mode="bilinear", antialias=True)
    found = geometry.crop(padded, geometry.frame_of(corners.flatten())[None], side)
    torch.testing.assert_close(found[..., 1:-1, 1:-1], expected[..., 1:-1, 1:-1], atol=1e-4, rtol=0)


@given(st.sampled_from([(40, 50), (300, 700)]), st.integers(0, 99))
def test_a_stored_mask_never_reaches_past_the_given_one(size, seed):
    noise = torch.rand(1, 1, 5, 6, generator=torch.Generator().manual_seed(seed))
    mask = geometry.resize(noise, size) > noise.mean()
    _, cutouts = cut_out(torch.zeros(1, 3, *size), as_region(mask, size, "", True))
    places = geometry.apply(
        geometry.invert(cutouts.frames), geometry.to_normalised(geometry.pixel_grid(size), size)
    )
    stored = F.grid_sample(cutouts.masks.float(), places[None], "nearest", align_corners=False) > 0
    assert not (stored & ~mask).any()
    assert stored.sum() > 0.85 * mask.sum()


def test_boxes_choose_the_object_and_results_stay_in_the_whole_images_pixels(model, heads, tmp_path):
    ours, theirs = heads
    source = scene(pictures.coffee(), (ours, 300, 200))
    target = scene(pictures.rocket(), (theirs, 20, 30), (ours, 330, 210))
    match = model.match(source, target, src_region=(300, 200, 410, 310), tgt_region=(20, 30, 135, 150))
    points, truth = on(EYES_AND_MOUTH, 215, 200), on(HERS, -10, 20)
    assert (match.transfer(points)[0] - truth).norm(dim=1).max() < 8
    assert (match.reversed().transfer(truth)[0] - points).norm(dim=1).max() < 8
    assert match.confidence_at(points).min() > 0.5

    pixels, outside = geometry.pixel_grid(SIZE), torch.ones(SIZE, dtype=torch.bool)
    outside[200:310, 300:410] = False
    assert match.confidence[0, 0, outside].max() == 0
    assert match.reversed().confidence[..., 150:, :].max() == 0
    torch.testing.assert_close(
        geometry.apply(match.affine, pixels), pixels + match.flow.movedim(1, 3), atol=0.01, rtol=0
    )
    stretch = truth.std(0) / points.std(0)  # her face is the longer one
    torch.testing.assert_close(
        match.affine[0, 235:270, 340:370, :, :2].mean((0, 1)), stretch.diag(), atol=0.25, rtol=0
    )

    match.save(tmp_path / "a.dctm")
    loaded = Match.load(tmp_path / "a.dctm")
    for name in ("flow", "confidence", "backward_flow", "score"):
        assert torch.equal(getattr(loaded, name), getattr(match, name))
    assert loaded._repr_html_() == match._repr_html_()


def test_nothing_outside_a_mask_counts_however_the_mask_is_given(quick, astronaut, hopper, tmp_path):
    mask = (geometry.pixel_grid((240, 320)) - torch.tensor([140, 90])).norm(dim=2) < 70
    expected = quick.match(astronaut, hopper, src_region=mask)
    assert expected.confidence[0, 0, ~mask].max() == 0 < expected.confidence.max()
    picture, cutout = Image.fromarray(mask.numpy()), Image.new("RGBA", (320, 240), "red")
    cutout.putalpha(picture)
    picture.convert("L").save(path := tmp_path / "mask.png")
    other = astronaut.where(mask, torch.rand_like(astronaut))
    for region in (mask[None, None].float(), 7 * mask.numpy().astype(np.int32), picture, cutout, path):
        assert torch.equal(quick(other, hopper, src_region=region), expected.flow)


def test_a_mask_keeps_a_better_match_out_of_the_search(model, heads):
    ours, theirs = heads
    target = scene(pictures.rocket(), (theirs, 100, 100), (ours, 215, 100))
    mask = torch.zeros(SIZE, dtype=torch.bool)
    mask[100:220, 100:215] = mask[215:220, 100:330] = True  # its box holds the exact copy too
    moved = model.match(ours, target, tgt_region=mask).transfer(on(EYES_AND_MOUTH, -85, 0))[0]
    assert (moved - on(HERS, 70, 90)).norm(dim=1).max() < 10


def test_a_batch_takes_a_box_each_and_one_image_takes_many(quick, astronaut, hopper):
    boxes = torch.tensor([[60, 0, 220, 130], [-9, 50, 400, 240]])
    singly = torch.cat([quick(astronaut, hopper, src_region=box.tolist()) for box in boxes])
    for source in (astronaut, astronaut.repeat(2, 1, 1, 1), [astronaut, astronaut]):
        torch.testing.assert_close(quick(source, hopper, src_region=boxes), singly, atol=0.05, rtol=0)
    torch.testing.assert_close(quick(quick.encode(astronaut, boxes), hopper), singly, atol=0.05, rtol=0)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ((50, 50, 50, 90), r"the box \(50, 50, 50, 90\) is empty"),
        ((200, 0, 300, 90), "outside its image of 170x200"),
        ((0.1, 0.2, 0.8, 0.9), "looks normalised"),
        ((0, 0, float("nan"), 9), "not finite"),
        ((1, 2, 3), "a box is"),
        (torch.tensor([[0, 0, 9, 9], [5, 5, 1, 1]]), r"\[1\]: .*empty"),
        (torch.zeros(200, 170), "the mask is empty"),
        (np.ones((170, 200)), r"height and width, \(200, 170\)"),
        (object(), "expected a box"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_region_is_named(quick, astronaut, hopper, region, message):
    with pytest.raises((ValueError, TypeError), match=f"^tgt_region.*{message}"):
        quick(astronaut, hopper, tgt_region=region)


def test_features_keep_their_region_and_take_no_other(quick, astronaut, hopper, tmp_path):
    (features := quick.encode(astronaut, region=(60, 0, 220, 130))).save(tmp_path / "a")
    assert torch.equal(quick(Features.load(tmp_path / "a"), hopper), quick(features, hopper))
    with pytest.raises(ValueError, match="src_region: src is encoded already"):
        quick(features, hopper, src_region=(0, 0, 9, 9))


@pytest.mark.xfail(strict=True, reason="the descriptor's cosines do not tell the cup from a face")
def test_zoom_finds_a_small_object_and_picks_one_of_two_whole(heads):
    ours, theirs = heads
    source = scene(pictures.coffee(), (ours, 300, 200))
    target = scene(pictures.rocket(), (theirs, 20, 30), (theirs, 330, 210))
    match = shared_model(zoom=True).match(source, target)
    assert match.sides.forward.frames[0, :, :, :2].max() < 0.55
    moved = match.transfer(on(EYES_AND_MOUTH, 215, 200))[0]
    assert min((moved - on(HERS, x, y)).norm(dim=1).max() for x, y in ((-10, 20), (300, 200))) < 8


@pytest.mark.slow
def test_the_inside_of_one_cats_mask_lands_inside_anothers(data):
    cats = [
        cat
        for cat in Labels.load(data / "keypoints/spair-val.json").annotations
        if cat.category == "spair-cat"
    ]
    folder = data / "SPair-71k/Segmentation/cat"
    masks = [
        torch.from_numpy(np.array(Image.open(folder / f"{Path(cat.image.name).stem}.png")) == CAT)
        for cat in cats
    ]
    shares = []
    for k in range(0, 8, 2):
        images = cats[k].image.pixels(), cats[k + 1].image.pixels()
        match = shared_model().match(*images, src_region=masks[k], tgt_region=masks[k + 1])
        shares.append(match.warp(masks[k + 1][None, None].float())[0, 0][masks[k]].mean())
    assert torch.stack(shares).mean() > 0.85


def test_zoom_leaves_two_views_of_one_scene_whole(astronaut):
    flow = shared_model("fast", zoom=True)(astronaut[..., :300], astronaut[..., 12:])
    assert ((flow[0, 0, :, 12:] + 12).abs() < 1).float().mean() > 0.9


def test_a_narrow_box_is_seen_in_a_square_and_only_the_box_is_searched(small):
    features = small.encode(torch.rand(3, 300, 400), (180, 50, 220, 250))
    assert (features.cutouts.frames[0].diagonal() * torch.tensor([400, 300])).tolist() == pytest.approx(
        [240, 240]
    )
    assert features.maps[0][0].any(0).all(0).tolist() == [False] * 5 + [True] * 6 + [False] * 5
