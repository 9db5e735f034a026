// What the pointer does on the large canvas. A drag that grabs nothing pans.

import { asPoint, distance, distanceToSegment } from "./geometry.js";
import { ownObject, placeNext, toggleLink } from "./landmarks.js";
import { columnsOf, countsOf, paint } from "./masks.js";
import { hasPlace, ownOutline, place, within } from "./objects.js";
import { listen } from "./pointer.js";

const GRAB = 9,
  DEAD_ON = 2; // screen pixels

export class Tools {
  brushRadius = 14; // on the screen
  isPanning = false; // while the space bar is held

  constructor(workspace, stage) {
    Object.assign(this, { workspace, stage });
    listen(
      stage.canvas,
      (at, event) => this.#press(at, event),
      (at) => this.hover(at),
    );
  }

  hover(at) {
    const cursor =
      at && ["brush", "eraser"].includes(this.workspace.tool) ? { at, radius: this.brushRadius } : null;
    if (cursor || this.stage.cursor) this.stage.draw();
    this.stage.cursor = cursor;
  }

  #press(at, event) {
    const { photo, tool, outline } = this.workspace;
    if (!photo || this.isPanning || event.button === 1 || (tool !== "points" && outline === null))
      return this.#panning(at);
    if (tool === "points") return this.#onPoints(at, event);
    return tool === "curve" ? this.#onCurve(at, event) : this.#painting(at, tool === "brush");
  }

  #panning(last) {
    return {
      drag: (at) => {
        this.stage.pan(at.x - last.x, at.y - last.y);
        last = at;
      },
    };
  }

  #onPoints(at, event) {
    const { workspace, stage } = this,
      hit = this.#markAt(at);
    const put = () => placeNext(workspace, stage.toPhoto(at));
    if (!hit) return { ...this.#panning(at), click: put };
    if (event.shiftKey) {
      return {
        click: () => {
          toggleLink(workspace, workspace.key, hit.key);
          workspace.choose(hit.choice);
        },
      };
    }
    // Landmarks may lie close together, so while one is still to be placed, a near miss places it.
    const isOwed = workspace.key === null ? workspace.isAdding : !workspace.object?.points[workspace.key];
    const places = hit.isChosen || (isOwed && hit.apart > DEAD_ON);
    workspace.begin();
    return {
      click: places ? put : () => workspace.choose(hit.choice),
      drag: (now, from) => {
        place(
          workspace.photo,
          hit.object,
          hit.key,
          stage.toPhoto({ x: hit.at.x + now.x - from.x, y: hit.at.y + now.y - from.y }),
        );
        workspace.choose(hit.choice);
      },
      end: () => workspace.commit(),
    };
  }

  /** The chosen point if it is within reach, and else the nearest that is. */
  #markAt(pointer) {
    const workspace = this.workspace;
    const marks = workspace.photo.objects.flatMap((object, objectNumber) =>
      workspace
        .kindOf(object.kind)
        .points.filter(({ key }) => hasPlace(object.points[key]))
        .map(({ key }) => {
          const at = this.stage.view.transformPoint(object.points[key]);
          const isChosen = object === workspace.object && key === workspace.key;
          return { object, key, at, isChosen, apart: distance(at, pointer), choice: { objectNumber, key } };
        }),
    );
    return marks
      .filter((mark) => mark.apart < GRAB)
      .sort((a, b) => b.isChosen - a.isChosen || a.apart - b.apart)[0];
  }

  /** A click adds a corner: on the line if it is near that, and else at the nearer end. With Alt it removes one. */
  #onCurve(at, event) {
    const { workspace, stage } = this;
    const own = () => ownOutline(ownObject(workspace).curves, workspace.outline, { points: [] }).points;
    const stored = (spot) => Object.values(within(workspace.photo, stage.toPhoto(spot)));
    const corners = (
      workspace.object?.curves.find((curve) => curve.name === workspace.outline)?.points ?? []
    ).map((point) => stage.view.transformPoint(asPoint(point)));
    const apart = corners.map((corner) => distance(corner, at)),
      nearest = apart.indexOf(Math.min(...apart));
    if (apart[nearest] < GRAB) {
      workspace.begin();
      return {
        click: () => event.altKey && own().splice(nearest, 1),
        drag: (now) => {
          own()[nearest] = stored(now);
          workspace.changed();
        },
        end: () => workspace.commit(),
      };
    }
    const onLine = corners.findIndex(
      (corner, k) => k && distanceToSegment(at, corners[k - 1], corner) < GRAB,
    );
    const where = onLine > 0 ? onLine : apart[0] < apart.at(-1) ? 0 : corners.length;
    return { ...this.#panning(at), click: () => workspace.change(() => own().splice(where, 0, stored(at))) };
  }

  #painting(last, isFilled) {
    const { workspace, stage } = this,
      photo = workspace.photo;
    workspace.begin();
    const mask = ownOutline(ownObject(workspace).masks, workspace.outline, {
      counts: [photo.width * photo.height],
    });
    const columns = new Map(columnsOf(mask.counts, photo.height)),
      radius = Math.max(0.5, this.brushRadius / stage.scale);
    const drag = (at) => {
      const steps = Math.ceil((4 * distance(at, last)) / this.brushRadius) || 1;
      for (let step = 1; step <= steps; step++) {
        const between = {
          x: last.x + ((at.x - last.x) * step) / steps,
          y: last.y + ((at.y - last.y) * step) / steps,
        };
        paint(columns, stage.toPhoto(between), radius, isFilled, photo);
      }
      last = at;
      mask.counts = countsOf(columns, photo.width, photo.height);
      stage.draw();
    };
    drag(last);
    return { drag, end: () => workspace.commit() };
  }
}
