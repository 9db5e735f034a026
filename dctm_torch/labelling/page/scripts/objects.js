// Objects and their points, as `objects.py` describes them, and the changes that a person makes to them.

import { asPoint, centreOf, clamp, rounded } from "./geometry.js";

export const newObject = (kind) => ({
  kind,
  points: {},
  curves: [],
  masks: [],
  box: null,
  individual: "",
  mirrored: false,
});
export const hasPlace = (point) => point !== undefined && point.x !== null;
export const isTouched = (photo) => photo.status === "edited" || photo.status === "accepted";

export const placedPoints = (object, kind) =>
  kind.points.map(({ key }) => object.points[key]).filter(hasPlace);

export function within(photo, { x, y }) {
  return { x: rounded(clamp(x, -0.5, photo.width - 0.5)), y: rounded(clamp(y, -0.5, photo.height - 0.5)) };
}

export function place(photo, object, key, at) {
  const { x, y } = within(photo, at),
    before = object.points[key];
  object.points[key] = {
    x,
    y,
    hidden: before?.hidden ?? false,
    review: "placed",
    proposed: before?.proposed,
  };
  const box = object.box;
  object.box = box && [Math.min(box[0], x), Math.min(box[1], y), Math.max(box[2], x), Math.max(box[3], y)];
}

export function toggleHidden(object, key) {
  const point = object.points[key];
  if (hasPlace(point))
    Object.assign(point, {
      hidden: !point.hidden,
      review: point.review === "placed" ? "placed" : "accepted",
    });
}

export function markMissing(object, key) {
  object.points[key] = { x: null, y: null, hidden: false, review: "placed" };
}

export const outlinesOf = (photo) => photo.objects.flatMap((object) => [...object.curves, ...object.masks]);

export function accept(photo) {
  photo.status = "accepted";
  const points = photo.objects.flatMap((object) => Object.values(object.points));
  for (const part of [...points, ...outlinesOf(photo)]) {
    if (part.review === "unseen") part.review = "accepted";
  }
}

/** Whether a person has placed every landmark, curve and mask, so that nothing is left to accept. */
export function isDoneByHand(photo, kindOf) {
  const points = photo.objects.flatMap((object) =>
    kindOf(object.kind).points.map(({ key }) => object.points[key]),
  );
  return points.length > 0 && [...points, ...outlinesOf(photo)].every((part) => part?.review === "placed");
}

/** Head for tail: half a turn about the middle of its points. No one has checked where they then lie. */
export function flip(photo, object, kind) {
  const points = placedPoints(object, kind);
  if (!points.length) return;
  const centre = centreOf(points);
  const turned = ({ x, y }) => within(photo, { x: 2 * centre.x - x, y: 2 * centre.y - y });
  for (const point of points) Object.assign(point, turned(point), { review: "unseen" });
  for (const curve of object.curves) {
    const corners = curve.points.map(asPoint).map(turned);
    Object.assign(curve, { points: corners.map(({ x, y }) => [x, y]), review: "unseen" });
  }
  photo.status = "edited";
}

/** The curve or the mask of this name, for a person to change. It is begun if the object lacks it. */
export function ownOutline(list, name, empty) {
  if (!list.some((one) => one.name === name)) list.push({ name, ...empty });
  const outline = list.find((one) => one.name === name);
  delete outline.polygons;
  return Object.assign(outline, { review: "placed" });
}
