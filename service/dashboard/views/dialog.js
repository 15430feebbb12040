// A modal form that stays open, with the reason, if what it asks of the server is refused.

import { element, fill } from "../dom.js";
import { problemLine } from "../parts.js";
import { capitalised } from "../wording.js";

/** `doubts()` gives what the person should know first. If it gives any, they must confirm again. */
export function openDialog({ title, content, action, tone = "primary", doubts, submit, signal }) {
  const problem = problemLine();
  const close = () => dialog.close();
  // Enter must not confirm a destructive step by accident.
  const autofocus = tone === "danger";
  const cancel = element("button", { type: "button", autofocus, onclick: close }, "Cancel");
  const confirm = element(`button.${tone}`, action);
  const buttons = element("div.buttons", cancel, confirm);
  const heading = element("h2", { id: "dialog-title" }, title);
  const warnings = element("div.doubts", { role: "status" });
  const form = element("form", { onsubmit, oninput: () => warn([]) }, heading, content, warnings, problem.node, buttons);
  const dialog = element("dialog", { "aria-labelledby": "dialog-title" }, form);

  function warn(texts) {
    fill(warnings, texts.map((text) => element("p", `${capitalised(text)}.`)));
    fill(confirm, texts.length ? `${action} anyway` : action);
  }

  async function onsubmit(event) {
    event.preventDefault();
    if (confirm.ariaDisabled === "true") return;
    confirm.ariaDisabled = true;
    try {
      problem.show(null);
      const unheard = warnings.hasChildNodes() ? [] : ((await doubts?.()) ?? []);
      if (unheard.length) warn(unheard);
      else await Promise.resolve(submit()).then(close);
    } catch (error) {
      problem.show(error);
    }
    confirm.ariaDisabled = false;
    buttons.scrollIntoView({ block: "nearest" });
  }

  signal.addEventListener("abort", close);
  dialog.addEventListener("close", () => dialog.remove());
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}
