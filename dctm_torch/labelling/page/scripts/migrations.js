// Opening what an earlier release's `review.html` left in the browser's storage.

import { accept, hasPlace, outlinesOf } from "./objects.js";

const HIDDEN = 1; // COCO's flag

/** Release 0.2 kept no origin of a mask or a curve. One that is still as it was proposed is the model's. */
export function withOutlineReviews(edited, proposed) {
  const shapeOf = ({ name, counts, points }) => JSON.stringify([name, counts, points]);
  const models = new Set(outlinesOf(proposed).map(shapeOf));
  const asProposed = edited.status === "accepted" ? "accepted" : "unseen";
  for (const outline of outlinesOf(edited))
    outline.review ??= models.has(shapeOf(outline)) ? asProposed : "placed";
  return edited;
}

/** The proposed photo with the edits that `read(version)` finds of it, or as it is. */
export function withEarlierEdits(proposed, schema, read) {
  // Version 1 kept an accepted photo as its keypoints in COCO's list, one object after the other.
  const keypoints = read(1);
  if (!keypoints) return proposed;
  const photo = structuredClone(proposed);
  for (const object of photo.objects.filter((one) => Object.keys(one.points).length)) {
    for (const { key } of schema.kinds.find((kind) => kind.name === object.kind).points) {
      const [x, y, flag] = keypoints.splice(0, 3),
        point = object.points[key];
      if (!hasPlace(point)) continue;
      const review = x === point.x && y === point.y ? "accepted" : "placed";
      Object.assign(point, { x, y, hidden: flag === HIDDEN, review });
    }
  }
  accept(photo);
  return photo;
}
