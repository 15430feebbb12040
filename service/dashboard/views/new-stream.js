// The form that creates a stream.

import { request, streamPath } from "../api.js";
import { element } from "../dom.js";
import { streamLink } from "../links.js";
import { field } from "../parts.js";
import { namesIn } from "../wording.js";
import { openDialog } from "./dialog.js";
import { settingsForm } from "./settings-form.js";

export function askForStream(signal) {
  const name = element("input", { required: true, maxlength: 200, autocomplete: "off" });
  const channels = element("input", { name: "channels", placeholder: "From the first sample", autocomplete: "off" });
  const form = settingsForm({});
  const own = [field("Name", name), field("Channels", channels, "A count, or names such as x, y, z")];
  openDialog({
    title: "New stream",
    content: [element("div.fields", own), form.node],
    action: "Create",
    signal,
    async submit() {
      const [id, listed] = [name.value.trim(), channels.value.trim()];
      // A browser would take these for steps in the path.
      if (/^\.{0,2}$|\//.test(id)) throw new Error("Name: expected one without /, other than . or ..");
      const body = form.changes();
      if (listed) body.channels = /^\d+$/.test(listed) ? Number(listed) : namesIn(listed);
      await request(streamPath(id), { method: "PUT", body });
      if (!signal.aborted) location.hash = streamLink(id);
    },
  });
}
