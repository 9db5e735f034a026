// The accepted photos of `review.html` as a COCO file, laid out as `formats/coco.py` writes one.

import { asPoint, boxAround, rounded } from "./geometry.js";
import { columnsOf, cornersOf } from "./masks.js";
import { hasPlace, placedPoints } from "./objects.js";

export function cocoFile(data, schema, photos) {
  const names = [
    ...new Set([...data.categories, ...schema.kinds].map((one) => one.name).concat(schema.masks)),
  ];
  const lastId = Math.max(0, ...data.categories.map((one) => one.id));
  const categories = names.map((name, k) => {
    const { points = [], skeleton = [] } = schema.kinds.find((kind) => kind.name === name) ?? {};
    const numberOf = (key) => 1 + points.findIndex((point) => point.key === key);
    return {
      id: data.categories[k]?.id ?? lastId + k + 1,
      name,
      supercategory: name,
      keypoints: points.map((point) => point.name),
      skeleton: skeleton.map((link) => link.map(numberOf)).filter((link) => link.every(Boolean)),
    };
  });
  const categoryOf = (name) => categories.find((category) => category.name === name);
  const entries = photos.flatMap((photo) =>
    photo.objects.flatMap((object, k) => {
      const shared = { image_id: data.photos[photo.number].image.id, iscrowd: 0, group: k + 1 };
      const kind = schema.kinds.find((one) => one.name === object.kind);
      return entriesOf(photo, object, kind, categoryOf).map((entry) => ({ ...entry, ...shared }));
    }),
  );
  const images = photos.map((photo) => ({ ...data.photos[photo.number].image, checked: true }));
  return {
    info: data.info,
    licenses: [],
    categories,
    images,
    annotations: entries.map((entry, k) => ({ id: k + 1, ...entry })),
  };
}

/** The object's own, if it has points or curves, and one for each mask. */
function entriesOf(photo, object, kind, categoryOf) {
  const masks = object.masks
    .map((mask) => ({ ...mask, corners: cornersOf(columnsOf(mask.counts, photo.height)) }))
    .filter((mask) => mask.corners.length);
  const entries = masks.map(({ name, counts, corners, review }) => ({
    ...blankEntry(categoryOf(name), boxAround(corners)),
    area: counts.reduce((sum, length, k) => sum + length * (k % 2), 0),
    segmentation: { size: [photo.height, photo.width], counts },
    mask_review: review,
  }));
  const placed = placedPoints(object, kind),
    curves = object.curves.filter((curve) => curve.points.length > 1);
  if (!placed.length && !curves.length) return entries;

  const parts = [
    ...placed,
    ...curves.flatMap((curve) => curve.points.map(asPoint)),
    ...masks.flatMap((mask) => mask.corners),
  ];
  const points = kind.points.map(({ key }) => object.points[key]);
  const own = {
    ...blankEntry(categoryOf(kind.name), object.box ?? boxAround(parts)),
    keypoints: points.flatMap((point) =>
      hasPlace(point) ? [point.x, point.y, point.hidden ? 1 : 2] : [0, 0, 0],
    ),
    num_keypoints: placed.length,
    keypoint_review: points.map((point) => point?.review ?? ""),
    curve_review: Object.fromEntries(curves.map((curve) => [curve.name, curve.review])),
    curves: Object.fromEntries(curves.map((curve) => [curve.name, curve.points])),
    individual: object.individual || undefined,
    mirrored: object.mirrored || undefined,
  };
  return [own, ...entries];
}

function blankEntry(category, [x0, y0, x1, y1]) {
  return {
    category_id: category.id,
    bbox: [x0, y0, x1 - x0, y1 - y0].map(rounded),
    area: rounded((x1 - x0) * (y1 - y0)),
    num_keypoints: 0,
    keypoints: category.keypoints.flatMap(() => [0, 0, 0]),
    segmentation: [],
  };
}
