// Where the labels are in `review.html`: the model's in the page itself, and a person's in the browser's storage.

import { cocoFile } from "./coco.js";
import { make } from "./dom.js";
import { withEarlierEdits, withOutlineReviews } from "./migrations.js";
import { isTouched } from "./objects.js";
import { RefusedError } from "./server.js";

const FILTERS = {
  open: ["edited", "proposed", "empty"],
  accepted: ["accepted"],
  empty: ["empty"],
  all: ["edited", "proposed", "empty", "accepted"],
};
const VERSION = 2;

export class Browser {
  appliesLevels = false;
  #changes = 0;
  #statuses = null; // of all photos, until something is stored

  constructor(data) {
    this.data = data;
    addEventListener("storage", () => this.#changed());
  }

  async state() {
    const counts = {};
    for (const { status } of this.#summaries()) counts[status] = (counts[status] ?? 0) + 1;
    const schema = this.#stored("schema") ?? { ...this.data.schema, revision: 0 };
    const nothing = { expected: {}, slips: [], suggested: [], videos: [], corrections: [], warnings: [] };
    return { id: this.data.run, changes: this.#changes, schema, counts, ...nothing };
  }

  async queue(filter, start, count) {
    const rank = ({ status }) => FILTERS[filter].indexOf(status);
    const listed = this.#summaries().filter((one) => rank(one) >= 0);
    listed.sort((a, b) => rank(a) - rank(b) || a.certainty - b.certainty);
    return { total: listed.length, photos: listed.slice(start, start + count) };
  }

  photo = async (number) => structuredClone(this.#photo(number));
  placeAgain = async () => null;
  picture = (photo) => ({
    address: this.data.photos[photo.number].picture,
    box: [0, 0, photo.width, photo.height],
  });

  async savePhoto({ number, revision, status, objects }) {
    return this.#store(this.#nameOf(number), revision, { status, objects });
  }

  async saveSchema(schema) {
    return this.#store("schema", schema.revision, schema);
  }

  async download() {
    const accepted = this.#summaries()
      .filter((one) => one.status === "accepted")
      .map((one) => this.#photo(one.number));
    const file = cocoFile(this.data, (await this.state()).schema, accepted);
    const href = URL.createObjectURL(new Blob([JSON.stringify(file)], { type: "application/json" }));
    make("a", { href, download: "corrections.json" }).click();
  }

  #summaries() {
    this.#statuses ??= this.data.photos.map((_, number) => {
      const { name, status, certainty } = this.#photo(number);
      return { number, name, status, certainty };
    });
    return this.#statuses;
  }

  #photo(number) {
    const { image, objects, certainty } = this.data.photos[number];
    const status = objects.length ? "proposed" : "empty";
    const proposed = {
      number,
      name: image.file_name,
      width: image.width,
      height: image.height,
      certainty,
      status,
      objects,
      revision: 0,
    };
    const stored = this.#stored(this.#nameOf(number));
    if (stored && isTouched(stored)) return { ...proposed, ...withOutlineReviews(stored, proposed) };
    if (stored) return { ...proposed, revision: stored.revision };
    const read = (version) => this.#stored(this.#nameOf(number), version);
    return withEarlierEdits(proposed, this.data.schema, read);
  }

  #nameOf(number) {
    const { picture, image } = this.data.photos[number];
    return `${picture} ${image.file_name}`;
  }

  #key = (name, version) => `dctm review ${version} ${this.data.run} ${name}`;

  #stored(name, version = VERSION) {
    try {
      return JSON.parse(localStorage.getItem(this.#key(name, version)));
    } catch {
      return null; // storing will fail too, and say so
    }
  }

  #store(name, revision, value) {
    if (revision !== (this.#stored(name)?.revision ?? 0))
      throw new RefusedError(409, "it was changed in another tab");
    try {
      localStorage.setItem(this.#key(name, VERSION), JSON.stringify({ ...value, revision: revision + 1 }));
    } catch {
      throw new Error(
        "this browser cannot keep more edits. Download what is accepted, and clear its storage",
      );
    }
    this.#changed();
    return revision + 1;
  }

  #changed() {
    this.#changes += 1;
    this.#statuses = null;
  }
}
