// What an admin can do to a stream.

import { request, streamPath } from "../api.js";
import { element, fill } from "../dom.js";
import { icon } from "../icons.js";
import { problemLine, userText } from "../parts.js";
import { openDialog } from "./dialog.js";
import { retuneForm } from "./retune-form.js";

const NOTE_LASTS = 6000;

export function streamActions({ subject: name, access, signal }, refresh) {
  const path = streamPath(name);
  const problem = problemLine();
  const note = element("div.done", { role: "status" });
  const button = (text, onclick, title) =>
    element("button", { type: "button", hidden: true, title, onclick }, text);
  const buttons = {
    retune: button("Retune", retune, "Change the settings"),
    rearm: button("Re-arm", rearm, "Put the statistic to zero and clear an open alarm"),
    relearn: button("Relearn", relearn, "Learn a new baseline"),
    remove: button("Delete", remove),
  };
  let settings = null;
  let fading;

  async function act(route, options, outcome) {
    await request(route, options);
    problem.show(null);
    fill(note, icon("clear"), outcome);
    clearTimeout(fading);
    fading = setTimeout(() => fill(note), NOTE_LASTS);
    refresh();
  }

  function retune() {
    const form = retuneForm(settings);
    openDialog({
      title: ["Retune ", userText(name)],
      content: form.nodes,
      action: "Apply",
      signal,
      async submit() {
        const body = form.changes();
        if (Object.keys(body).length) await act(path, { method: "PATCH", body }, "Retuned.");
      },
    });
  }

  function rearm() {
    const outcome = "Re-armed: the statistic starts again from zero.";
    act(`${path}/rearm`, { method: "POST" }, outcome).catch(problem.show);
  }

  function relearn() {
    openDialog({
      title: ["Relearn the baseline of ", userText(name), "?"],
      content: element(
        "p",
        "Whatever the sensors show next is taken as normal, and no alarm is raised until the " +
          "warm-up is over. The history is kept.",
      ),
      action: "Relearn",
      tone: "danger",
      signal,
      submit: () => act(`${path}/relearn`, { method: "POST" }, "Learning a new baseline."),
    });
  }

  function remove() {
    openDialog({
      title: ["Delete ", userText(name), "?"],
      content: element(
        "p",
        "Its settings, samples and events are removed for good. If its sensors go on sending, " +
          "they start a new stream with default settings.",
      ),
      action: "Delete",
      tone: "danger",
      signal,
      async submit() {
        await request(path, { method: "DELETE" });
        if (!signal.aborted) location.hash = "#/";
      },
    });
  }

  /** null for a damaged stream, which can only be relearned or deleted. */
  function show(detail) {
    settings = detail?.settings;
    buttons.retune.hidden = buttons.rearm.hidden = !detail;
    buttons.relearn.hidden = Boolean(settings?.noise_power);
    buttons.remove.hidden = false;
  }

  const node = access.role === "admin" ? element("div.buttons", Object.values(buttons)) : null;
  return { node, outcome: [problem.node, note], show };
}
