// Getting the labels out: the server writes any format, and the page alone downloads COCO.

import { counted, element } from "./dom.js";

/** Returns what the Export button does. */
export function exporter(workspace) {
  const { source, saver } = workspace;
  if (source.download) {
    workspace.onChange(() =>
      element("export").replaceChildren(`Download ${workspace.state.counts.accepted ?? 0} accepted`),
    );
    return () => source.download();
  }
  element("format").append(...workspace.state.formats.map(([name, title]) => new Option(title, name)));
  element("write").onclick = async () => {
    const say = (text) => element("exported").replaceChildren(text);
    if (saver.unsaved.size) return say("Some edits are not saved yet. Try again when they are.");
    say("Writing…");
    await source.export(element("format").value, element("with-proposals").checked).then(
      ({ path, note }) => say(`Wrote ${path}. ${note}`),
      (error) => say(`The export failed: ${error.message}`),
    );
  };
  return () => {
    const { proposed = 0, new: waiting = 0 } = workspace.state.counts;
    const more = waiting ? ` (${waiting.toLocaleString("en")} more have none yet)` : "";
    element("proposals-count").replaceChildren(
      `Include ${counted(proposed, "photo")} whose proposals no one has checked${more}`,
    );
    element("exported").replaceChildren();
    element("exporting").showModal();
  };
}
